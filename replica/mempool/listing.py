"""Which batches a leader lists in its block.

A faulty author may have given its batches to the leader alone, and then every voter must fetch them
from the leader before it can vote. So the leader takes on trust only as much as it could send in
time. For a suspected author, or one with a far larger backlog than the others, it waits for
receipts. Otherwise one faulty author could make every honest leader's round time out
(`test_a_faulty_author_fails_no_honest_leaders_round`).
"""

from collections import deque
from heapq import heapify, heappop, heappush

from replica.blocks.tree import BlockTree, Node
from replica.mempool.backlogs import most_per_author, usual
from replica.mempool.holding import Mempool
from replica.mempool.receipts import Range, Receipts
from replica.step import Context
from replica.wire.messages import MAX_BATCHES_IN_BLOCK, BatchRef

_MOST_SPARE_BYTES = 1_500_000


class Listing:
    """Chooses the batches for a block that this replica proposes."""

    def __init__(
        self, context: Context, tree: BlockTree, mempool: Mempool, receipts: Receipts
    ) -> None:
        self._context = context
        self._tree = tree
        self._mempool = mempool
        self._receipts = receipts
        config = context.config
        self._committee = committee = config.committee
        # What can go to every voter in an eighth of the timeout, shared among the faulty authors.
        spare_bytes = config.uplink_bytes_per_s * config.timeout_s / 8 / committee.n
        self._spare_bytes = min(spare_bytes, _MOST_SPARE_BYTES) / max(committee.most_faulty, 1)

    def has_batches_for(self, parent: Node) -> bool:
        """Whether a child of `parent` could list anything."""
        first = self._mempool.next_in_line(parent.next_batches)
        if not first:
            return False
        untrusted = self._untrusted()
        return any(self._listable(ref, untrusted) for ref in first)

    def select(self, parent: Node, round: int) -> tuple[BatchRef, ...]:
        """The batches for a child of `parent` in `round`: all that may be listed, if they fit."""
        first = self._mempool.next_in_line(parent.next_batches)
        if not first:
            return ()
        untrusted, chosen, size_bytes = self._untrusted(), list[BatchRef](), 0
        counts = self._mempool.backlog_counts(parent.next_batches)
        most = most_per_author(counts, self._context.config)
        turns = deque(sorted(first, key=lambda ref: (ref.author - round) % self._committee.n))
        while turns:
            batches = self._listable(turns.popleft(), untrusted)
            for ref in batches:
                chosen.append(ref)
                size_bytes += ref.size_bytes
            if size_bytes > self._context.config.block_bytes or len(chosen) > MAX_BATCHES_IN_BLOCK:
                return self._share_out(first, parent, untrusted, most)
            if batches and (following := self._following(batches[-1], parent, most)):
                turns.append(following)
        return tuple(chosen)

    def _share_out(
        self, first: list[BatchRef], parent: Node, untrusted: set[int], most: float
    ) -> tuple[BatchRef, ...]:
        """Fill a block that cannot hold everything, giving the authors equal room.

        The author with the least room so far goes next, and of equals, the one that the chain
        listed longest ago. An order that went by the round would starve an author whose rounds
        always fall to faulty leaders (`test_authors_share_full_blocks_whoever_leads_when`).
        """
        room_bytes, chosen = self._context.config.block_bytes, list[BatchRef]()
        # A batch counts as at least this large, or tiny ones could use up the limit on batches.
        least_bytes = room_bytes // MAX_BATCHES_IN_BLOCK
        last_listed = self._mempool.last_listed(self._tree.path(parent.digest))
        queue = [(0, last_listed[ref.author], ref.author, ref) for ref in first]
        heapify(queue)
        while queue:
            taken_bytes, place, author, ref = heappop(queue)
            batches = self._listable(ref, untrusted)
            size_bytes = sum(each.size_bytes for each in batches)
            fits = size_bytes <= room_bytes and len(chosen) + len(batches) <= MAX_BATCHES_IN_BLOCK
            if batches and fits:
                chosen += batches
                room_bytes -= size_bytes
                taken_bytes += max(size_bytes, least_bytes * len(batches))
                if following := self._following(batches[-1], parent, most):
                    heappush(queue, (taken_bytes, place, author, following))
        return tuple(chosen)

    def _following(self, ref: BatchRef, parent: Node, most: float) -> BatchRef | None:
        """The batch after `ref`, unless its author has had its `most` in a child of `parent`."""
        listed = ref.sequence + 1 - parent.next_batches[ref.author]
        return self._mempool.following(ref) if listed < most else None

    def _listable(self, ref: BatchRef, untrusted: set[int]) -> Range:
        """What may be listed in one go from `ref` on: itself, a range it begins, or nothing."""
        return self._receipts.held_by_quorum(ref) if ref.author in untrusted else (ref,)

    def _untrusted(self) -> set[int]:
        """The authors whose batches need receipts."""
        suspected = self._receipts.suspicions.current().keys() - {self._context.me}
        return suspected | self.authors_with_large_backlogs()

    def authors_with_large_backlogs(self) -> set[int]:
        """The authors whose backlog is well past one that some honest author must have."""
        committee, backlogs = self._committee, self._mempool.backlog_bytes()
        allowed_bytes = self._spare_bytes + self._context.config.usual_batch_bytes
        if max(backlogs) <= allowed_bytes:
            return set()
        allowed_bytes += usual(backlogs, committee)
        return {author for author in committee.everyone if backlogs[author] > allowed_bytes}
