"""Fetches missing blocks, oldest first, so that each bounded reply can be checked by itself."""

from collections.abc import Iterator
from itertools import chain, islice

from replica.errors import Refusal
from replica.messages import Block, BlockReply, BlockRequest, Certificate, Message
from replica.step import Context
from replica.tree import BlockTree

_MAX_BLOCKS = 256
_REPLY_ENTRIES = 4096  # signatures and batch references: keeps a reply near 300 KB


def _entries(block: Block) -> int:
    return len(block.certificate.signers) * (3 if block.timeouts else 1) + len(block.batches)


def _is_full(blocks: int, entries: int) -> bool:
    return blocks == _MAX_BLOCKS or entries > _REPLY_ENTRIES


class BlockSync:
    def __init__(self, context: Context, tree: BlockTree) -> None:
        self._context = context
        self._tree = tree
        # The latest message of each kind from each sender that waits for a block.
        self._parked: dict[tuple[int, type], tuple[Certificate, Message]] = {}
        self._peer: int | None = None  # who owes a reply
        self._asked: set[int] = set()
        self._above_height = 0

    def park(self, message: Message, sender: int, missing: Certificate) -> None:
        self._parked[sender, type(message)] = (missing, message)
        if self._peer is None:
            self._ask(sender, self._tree.head.link.height)

    def unpark(self) -> Iterator[tuple[Message, int]]:
        """The messages whose blocks have come."""
        while ready := [k for k, (c, _) in self._parked.items() if not self._tree.lacks(c)]:
            key = min(ready, key=lambda key: self._parked[key][0].round)
            yield self._parked.pop(key)[1], key[0]
        if not self._parked:
            self._peer = None

    def _ask(self, peer: int, above_height: int) -> None:
        context = self._context
        self._peer = context.peer_after(peer) if peer == context.me else peer
        self._asked.add(self._peer)
        self._above_height = above_height
        target = max((missing for missing, _ in self._parked.values()), key=lambda c: c.round)
        context.send(BlockRequest(target, above_height), (self._peer,))
        context.set_timer("blocks", context.now_s + context.timeout_s)

    def _next_peer(self, peer: int) -> int:
        """Those who sent the parked messages are alive, and should have the blocks."""
        n = self._context.config.committee.n
        senders = {sender for sender, _ in self._parked} - {peer, self._context.me}
        return min(senders, key=lambda i: (i - peer) % n, default=self._context.peer_after(peer))

    def ask_another(self) -> None:
        if self._peer is not None:
            self._ask(self._context.peer_after(self._peer), self._tree.head.link.height)

    def check(self, reply: BlockReply, sender: int) -> None:
        """Refuse a reply unless a quorum has certified every block in it."""
        if sender not in self._asked:
            raise Refusal("not_asked_for")
        if not 0 < len(reply.blocks) <= _MAX_BLOCKS:
            raise Refusal("malformed")
        certificates = [block.certificate for block in reply.blocks[1:]] + [reply.certificate]
        for block, certificate in zip(reply.blocks, certificates, strict=True):
            if (certificate.digest, certificate.round) != (block.digest, block.round):
                raise Refusal("not_asked_for")
        verifier = self._context.verifier
        verifier.evidence(reply.certificate)
        verifier.evidence(reply.decision)
        for block in reply.blocks:
            if block.digest not in self._tree.nodes and block.height > self._tree.head.link.height:
                verifier.block(block)

    def carry_on(self, reply: BlockReply, sender: int) -> None:
        """Ask for the next stretch. If the reply was no use, the timer moves on to another peer."""
        last = reply.blocks[-1]
        useful = last.digest in self._tree.nodes and last.height > self._above_height
        missing = any(self._tree.lacks(certificate) for certificate, _ in self._parked.values())
        if self._peer == sender and useful and missing:
            # A peer that gives less than it could does not get to set the pace.
            full = _is_full(len(reply.blocks), sum(map(_entries, reply.blocks)))
            self._ask(sender if full else self._next_peer(sender), last.height)

    def serve(self, request: BlockRequest, sender: int, high: Certificate) -> None:
        """Reply with the way to the target, or else to the highest block certified here."""
        store, above_height = self._context.store, request.above_height
        target = request.target if request.target.digest in self._tree.nodes else high
        uncommitted = (b for b in self._tree.path(target.digest) if b.height > above_height)
        blocks: list[Block] = []
        entries, certificate = 0, target
        for block in islice(chain(store.committed(above_height), uncommitted), _MAX_BLOCKS + 1):
            if _is_full(len(blocks), entries):
                certificate = block.certificate
                break
            blocks.append(block)
            entries += _entries(block)
        if blocks:
            decision = next(filter(None, (store.decision(b.height) for b in blocks[::-1])), None)
            self._context.send(BlockReply(tuple(blocks), certificate, decision), (sender,))
