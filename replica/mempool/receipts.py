"""Receipts say which of a suspected author's batches a replica holds.

A leader lists such a batch only once a quorum has sent a receipt for it. That quorum has more
honest stake than can be faulty, and each honest member has told every voter too. So a voter that
lacks the batch knows that an honest replica holds it, and votes without fetching it first.

A receipt names an author's oldest batches one by one, and later ones in *ranges* of 8, 64 or 512,
with one digest for each range. Naming every batch would take more of a narrow link than is spare,
and naming only a few would let one false suspicion throttle an honest author
(`test_a_false_suspicion_costs_no_throughput`). A range starts at a multiple of its size, so all
replicas name the same ones. A leader lists a range whole, so a voter can work out its digest from
the block (`test_a_voter_can_rely_on_receipts_for_a_range`).

The tests named here are in tests/protocol/test_receipts.py.
"""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from itertools import pairwise

from replica.mempool.backlogs import longest_range
from replica.mempool.holding import Mempool
from replica.mempool.suspicions import Suspicions
from replica.step import Context
from replica.wire.failures import Refusal
from replica.wire.keys import Recent
from replica.wire.messages import BatchReceipt, BatchRef, digest_of

_MOST_NAMES = 8192  # in one receipt, and remembered of each peer
_RANGE_SIZES = (1, 8, 64, 512)
_FEWEST_OF_EACH_SIZE = 8
_NAME_BYTES = 50

Range = tuple[BatchRef, ...]
"""Batches of one author with consecutive numbers. A single batch is a range too."""


@lru_cache(maxsize=1024)
def name_of(batches: Range) -> BatchRef:
    """How a receipt names `batches`. A longer range has no transactions, and its length as size."""
    first = batches[0]
    if len(batches) == 1:
        return first
    return BatchRef(first.author, first.sequence, 0, len(batches), digest_of("range", batches))


class _Holders:
    """Says who has sent a receipt for a batch, alone or in a range that lies wholly in `listed`.

    Each range is looked up once, since a faulty leader can list thousands of batches.
    """

    def __init__(self, listed: Iterable[BatchRef], heard: Mapping[int, Recent]) -> None:
        self._slots = {(ref.author, ref.sequence): ref for ref in listed}
        self._heard = heard
        self._by_range: dict[tuple[int, int, int], list[int]] = {}

    def of(self, ref: BatchRef) -> set[int]:
        holders, author, slots = set[int](), ref.author, self._slots
        for size in _RANGE_SIZES:
            first = ref.sequence - ref.sequence % size
            if (author, first) not in slots or (author, first + size - 1) not in slots:
                break
            if (key := (author, first, size)) not in self._by_range:
                name = name_of(tuple(slots[author, first + i] for i in range(size)))
                self._by_range[key] = [peer for peer, names in self._heard.items() if name in names]
            holders.update(self._by_range[key])
        return holders


class Receipts:
    """Sends this replica's receipts, and remembers those of its peers."""

    def __init__(self, context: Context, mempool: Mempool) -> None:
        self._context = context
        self._mempool = mempool
        config = context.config
        self._committee, n = config.committee, config.committee.n
        # Each round of receipts is n² messages, so large committees send them less often.
        self._every_s = max(config.timeout_s / 20, min(n / 200, config.timeout_s))
        # How many ranges of each size to name for an author, within a sixteenth of the uplink.
        affordable = int(config.uplink_bytes_per_s * config.timeout_s / 16 / n**2 / _NAME_BYTES)
        self._most_per_author = _MOST_NAMES // n
        self._of_each_size = min(max(affordable, _FEWEST_OF_EACH_SIZE), self._most_per_author // 2)
        if config.uplink_is_limited:
            # Enough to cover the longest range in shorter ones, or a quorum might never hold it.
            self._most_per_author = min(self._most_per_author, 6 * self._of_each_size)
        self._longest_range = longest_range(config)
        self._most_range_bytes = config.block_bytes // n  # a range must fit in a crowded block
        self._heard: dict[int, Recent] = {}  # the names in each replica's receipts
        self._relied_on: dict[int, set[BatchRef]] = {}  # by leader
        # By author and first sequence number: the length and the name of each range announced.
        self._announced: dict[int, dict[int, tuple[int, BatchRef]]] = {}
        self._repeat_at_s = 0.0
        self._is_announcing = False
        self.suspicions = Suspicions(context, self._announce_soon)

    # What a leader may list

    def held_by_quorum(self, first: BatchRef) -> Range:
        """The shortest range from `first` on for which a quorum has sent receipts, if any."""
        for size in _RANGE_SIZES:
            if first.sequence % size:
                break
            batches = self._mempool.waiting_from(first.author, first.sequence, size)
            if len(batches) < size or self._is_too_large(batches):
                break
            holders = _Holders(batches, self._heard)
            if all(self._committee.is_quorum(holders.of(ref)) for ref in batches):
                return batches
        return ()

    def _is_too_large(self, batches: Range) -> bool:
        if len(batches) > self._longest_range:
            return True
        return len(batches) > 1 and sum(ref.size_bytes for ref in batches) > self._most_range_bytes

    # What a voter may rely on

    def are_available(self, listed: tuple[BatchRef, ...], leader: int) -> bool:
        """Whether this replica or another honest one holds each batch of a block of `leader`."""
        held, relied_on = self._mempool.held, self._relied_on.get(leader, ())
        if held.issuperset(listed):
            return True
        holders = _Holders(listed, self._heard)
        return all(
            ref in held or ref in relied_on or self._is_vouched(ref, holders) for ref in listed
        )

    def to_fetch(
        self, missing: list[BatchRef], listed: tuple[BatchRef, ...], leader: int
    ) -> tuple[BatchRef, ...]:
        """Those of `missing` for which the receipts so far are not enough.

        The others stay available for this block whatever happens. Otherwise a faulty peer could
        flood out its own receipts once it is too late to fetch
        (`test_a_peer_cannot_take_back_a_receipt_that_a_voter_has_relied_on`).
        """
        unvouched = self.unvouched(missing, listed)
        self._relied_on[leader] = set(missing).difference(unvouched)
        return unvouched

    def unvouched(self, refs: list[BatchRef], listed: tuple[BatchRef, ...]) -> tuple[BatchRef, ...]:
        """Those of `refs`, from a block that lists `listed`, that no honest replica need hold."""
        holders = _Holders(listed, self._heard)
        return tuple(ref for ref in refs if not self._is_vouched(ref, holders))

    def _is_vouched(self, ref: BatchRef, holders: _Holders) -> bool:
        """Whether more stake than can be faulty has sent a receipt for `ref`."""
        return not self._committee.tolerates(holders.of(ref))

    # Hearing and sending receipts

    def on_receipt(self, receipt: BatchReceipt, sender: int) -> None:
        """Take over the sender's suspicions, and remember what it says that it holds."""
        if len(receipt.refs) > _MOST_NAMES or len(receipt.doubts) > self._committee.n:
            raise Refusal("over_limit")
        if sender != self._context.me:
            self.suspicions.adopt(receipt.doubts)
        if sender not in self._heard:
            self._heard[sender] = Recent(_MOST_NAMES)
        for name in receipt.refs:
            self._heard[sender].add(name)

    def _announce_soon(self) -> None:
        self._repeat_at_s = 0.0
        if not self._is_announcing:
            self._is_announcing = True
            self._context.set_timer("receipts", self._context.now_s)

    def announce(self) -> None:
        """Send a receipt for what is new, and once in each timeout for all, in case of a loss."""
        context, suspects = self._context, tuple(sorted(self.suspicions.current().items()))
        self._is_announcing = bool(suspects)
        before = self._announced
        self._announced = {a: self._ranges_of(a, before.get(a, {})) for a, _ in suspects}
        if not suspects:
            return
        is_repeat = context.now_s >= self._repeat_at_s
        if is_repeat:
            self._repeat_at_s = context.now_s + context.config.timeout_s
        names = tuple(
            name
            for author, ranges in self._announced.items()
            for sequence, (_, name) in ranges.items()
            if is_repeat or sequence not in before.get(author, ())
        )
        if names or is_repeat:
            context.send(BatchReceipt(suspects, names), self._committee.everyone)
        context.set_timer("receipts", context.now_s + self._every_s)

    def _ranges_of(
        self, author: int, announced: Mapping[int, tuple[int, BatchRef]]
    ) -> dict[int, tuple[int, BatchRef]]:
        """Cut the author's uncommitted batches into ranges, keeping those already `announced`."""
        ranges: dict[int, tuple[int, BatchRef]] = {}
        sequence = self._mempool.next_to_commit[author]
        while len(ranges) < self._most_per_author:
            if sequence in announced:
                ranges[sequence] = announced[sequence]
            elif batches := self._range_at(author, sequence):
                ranges[sequence] = (len(batches), name_of(batches))
            else:
                break
            sequence += ranges[sequence][0]
        return ranges

    def _range_at(self, author: int, sequence: int) -> Range:
        """The range to announce from `sequence` on, or none if some of it has yet to come.

        The further it is from being committed, the longer it is.
        """
        distance = sequence - self._mempool.next_to_commit[author]
        batches = self._mempool.kept_from(author, sequence, 1)
        for shorter, size in pairwise(_RANGE_SIZES):
            is_near = distance < shorter * self._of_each_size
            if sequence % size or is_near or size > self._longest_range:
                break
            longer = self._mempool.kept_from(author, sequence, size)
            if self._is_too_large(longer):
                break
            if len(longer) < size:
                return ()
            batches = longer
        return batches
