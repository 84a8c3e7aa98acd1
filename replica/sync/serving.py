"""Gives peers the blocks and batches that they lack, in bounded and paced replies."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from operator import attrgetter
from typing import TypeVar

from replica.blocks.tree import BlockTree
from replica.mempool.holding import MAX_REFS
from replica.step import Context
from replica.sync.outbox import REPLY_SHARE, Outbox, Queue
from replica.wire.codec import wire_bytes
from replica.wire.messages import (
    Batch,
    BatchRef,
    BatchReply,
    BatchRequest,
    Block,
    BlockReply,
    BlockRequest,
    Certificate,
)

MAX_BLOCKS = 256  # in one reply
REPLY_BYTES = 1_000_000  # or one batch, if that is larger
_BLOCK_REPLY_BYTES = 300_000  # or one block
_NEAR = 8  # blocks; a peer that lacks more is catching up, not voting
_ITEM_BYTES = 70  # a signature, or a batch's reference

_Item = TypeVar("_Item", bound=Batch | BatchRef)


def _size_bytes(block: Block) -> int:
    """Roughly how large `block` is on the wire."""
    signatures = len(block.certificate.signers) * (3 if block.timeouts else 1)
    return _ITEM_BYTES * (signatures + len(block.batches))


def in_lots(
    items: Iterable[_Item],
    lot_bytes: float,
    bytes_of: Callable[[_Item], int] = attrgetter("size_bytes"),
) -> Iterator[tuple[_Item, ...]]:
    """Cut `items` into lots of at most `lot_bytes` and `MAX_REFS`, but of one batch at least."""
    lot: list[_Item] = []
    size_bytes = 0
    for item in items:
        item_bytes = bytes_of(item)
        if lot and (size_bytes + item_bytes > lot_bytes or len(lot) == MAX_REFS):
            yield tuple(lot)
            lot, size_bytes = [], 0
        lot.append(item)
        size_bytes += item_bytes
    if lot:
        yield tuple(lot)


class Server:
    """Answers requests for blocks and for batches.

    A *repair* is a voter's first request for the parent or the batches of this replica's latest
    proposal. The round waits for it, so repairs have a queue of their own, with more weight
    (`test_a_leader_serves_its_blocks_parent_ahead_of_other_requests`). It may use all that replies
    get of the uplink, or the faulty could use its share up just before a proposal.
    """

    def __init__(self, context: Context, tree: BlockTree) -> None:
        self._context = context
        self._tree = tree
        self._repairs = Queue("serve_repairs", share=REPLY_SHARE, weight=16)
        self._blocks = Queue("serve_blocks", share=1 / 8)
        self._batches = Queue("serve_batches", share=1 / 8)
        self.outbox = Outbox(context, self._repairs, self._blocks, self._batches)
        # A reply holds up those that follow it on the uplink.
        self._longest_bytes = context.config.uplink_bytes_per_s * context.config.timeout_s / 64
        self._proposed: tuple[BatchRef, ...] = ()  # in this replica's latest block
        self._parent = b""
        self._repaired: set[int] = set()
        self._shown_parent: set[int] = set()

    def on_proposed(self, block: Block) -> None:
        """Allow each peer one repair of each kind for this replica's new `block`."""
        self._proposed, self._repaired = block.batches, set()
        self._parent, self._shown_parent = block.certificate.digest, set()

    def on_batch_request(self, request: BatchRequest, sender: int) -> None:
        """Send all the batches of a repair, or else one reply's worth."""
        refs = request.refs
        if refs and sender not in self._repaired and set(refs).issubset(self._proposed):
            self._repaired.add(sender)
            queue, refs = self._repairs, tuple(dict.fromkeys(refs))
        else:
            queue, refs = self._batches, next(in_lots(refs, REPLY_BYTES), ())
        self._answer(queue, sender, self._batch_replies(refs))

    def _batch_replies(self, refs: Sequence[BatchRef]) -> Iterator[BatchReply]:
        """The replies that carry `refs`. An empty one at the end says that some are not here.

        A reference gives only the payload's size, so replies are cut by what batches really take
        (`test_tiny_batches_do_not_make_a_long_reply`).
        """
        batches, sent = filter(None, map(self._context.store.batch, refs)), 0
        for lot in in_lots(batches, min(REPLY_BYTES, self._longest_bytes), wire_bytes):
            sent += len(lot)
            yield BatchReply(lot)
        if sent < len(refs):
            yield BatchReply(())

    def on_block_request(self, request: BlockRequest, sender: int, highest_qc: Certificate) -> None:
        """Send the next stretch of the chain above the height that the sender has."""
        queue, target = self._blocks, request.target.digest
        is_first = target == self._parent and sender not in self._shown_parent
        if is_first and self._is_near(request.above_height, target):
            self._shown_parent.add(sender)
            queue = self._repairs
        self._answer(queue, sender, self._block_replies(request, highest_qc))

    def _answer(self, queue: Queue, to: int, replies: Iterable[BatchReply | BlockReply]) -> None:
        """Where sending is free, to pace a repair would fail rounds for a limit that nobody set.

        Other requests have no end, so they are always paced.
        """
        if queue is self._repairs and self._context.config.sending_is_free:
            for reply in replies:
                self._context.send(reply, (to,))
        else:
            self.outbox.add(queue, to, replies)

    def _is_near(self, above_height: int, target: bytes) -> bool:
        """Whether a peer that asks from `above_height` on may lack only a few blocks to `target`.

        It asks from its latest commit, which is far back after a long time with none
        (`test_a_voter_is_near_however_long_ago_the_last_commit_was`).
        """
        link = self._tree.nodes.get(target, self._tree.head).link
        for _ in range(_NEAR):
            link = link.parent or link
        return above_height >= self._context.config.protocol.commit_head(link).height

    def _block_replies(
        self, request: BlockRequest, highest_qc: Certificate
    ) -> Iterator[BlockReply]:
        """The blocks on the way to the target or, if that is unknown, to the highest.

        A peer that is far behind gets one reply. One that is near gets all, however large they are.
        Otherwise attackers could swell the blocks, and so make one fetch take many round trips
        (`test_a_few_large_blocks_come_in_one_round_trip`).
        """
        store, tree, above_height = self._context.store, self._tree, request.above_height
        known = (each for each in (request.target, highest_qc) if each.digest in tree.nodes)
        certificate = next(known, None) or store.commit_head().certificate
        uncommitted = (b for b in tree.path(certificate.digest) if b.height > above_height)
        blocks = chain(store.committed(above_height), uncommitted)
        if self._is_near(above_height, certificate.digest):
            yield from self._in_replies(list(blocks), certificate)  # the store may change meanwhile
        else:
            yield from islice(self._in_replies(blocks, certificate), 1)

    def _in_replies(self, blocks: Iterable[Block], last: Certificate) -> Iterator[BlockReply]:
        """Cut a stretch of the chain into replies. The certificate `last` is for its last block."""
        lot: list[Block] = []
        size_bytes, most_bytes = 0, min(_BLOCK_REPLY_BYTES, self._longest_bytes)
        for block in blocks:
            if len(lot) == MAX_BLOCKS or size_bytes > most_bytes:
                yield self._reply(lot, block.certificate)
                lot, size_bytes = [], 0
            lot.append(block)
            size_bytes += _size_bytes(block)
        if lot:
            yield self._reply(lot, last)

    def _reply(self, blocks: list[Block], certificate: Certificate) -> BlockReply:
        decisions = (self._context.store.decision(block.height) for block in reversed(blocks))
        return BlockReply(tuple(blocks), certificate, next(filter(None, decisions), None))
