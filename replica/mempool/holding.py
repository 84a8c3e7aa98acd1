"""Which batches a replica holds. Their bytes are in the store, so a backlog takes no memory.

An author and a sequence number make a *slot*, and the chain commits one batch in each. A slot is
*settled* once it has. Until then its batch is *waiting*. A faulty author may sign *rivals*: several
batches for one slot. The tests named below are in tests/protocol/test_mempool.py.
"""

from collections import OrderedDict
from collections.abc import Iterable, Sequence
from itertools import islice, takewhile
from operator import attrgetter, sub

from msgspec.structs import replace

from replica.blocks.tree import Node
from replica.mempool.payload_window import PayloadWindow
from replica.notes import Equivocated, PayloadMissed, Rejected, Sealed
from replica.step import Context
from replica.store.base import DropBatches
from replica.wire.failures import Refusal
from replica.wire.messages import Batch, BatchOffer, BatchRef, Block, Span

MAX_REFS = 256  # in one offer or request
_MAX_SEQUENCES_AHEAD = 2**16
_BATCH_HEADER_BYTES = 128  # with one span
_SPAN_BYTES = 29  # at the most


class Mempool:
    """Admits batches within bounds, and lets them go when they are no longer needed."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._config = context.config
        n = self._config.committee.n
        self.held: set[BatchRef] = set()
        """The batches in the store, except those that were settled before this replica started."""
        self.window = PayloadWindow(context.store, self._config.window_bytes)
        self.unfetched: OrderedDict[BatchRef, int] = OrderedDict()
        """The committed batches of the payload window that are not held, with their heights."""
        self.next_to_commit = (0,) * n
        """For each author, the sequence number of its first slot that is not settled."""
        self._newly_unfetched: list[BatchRef] = []
        self._waiting: list[dict[int, BatchRef]] = [{} for _ in range(n)]  # by author and sequence
        self._waiting_bytes = [0] * n
        # The waiting batches that have more than one span, with the size of the others.
        self._span_bytes: dict[BatchRef, int] = {}
        # Twice the author's own bound, because this replica may be the later to commit.
        self._most_waiting_bytes = 2 * self._config.mempool_bytes
        # Batches taken only because a block lists them: past the limits, or as a rival.
        self._surplus: dict[BatchRef, None] = {}
        # Where each author's latest batch stands among those committed since this replica started.
        self._last_places, self._places_taken = [0] * n, 0
        self._next_own = 0
        self._oldest_own_at_last_offer = -1

    def resume(self, next_batches: tuple[int, ...], unfetched: Iterable[Block]) -> None:
        """After a start, take up the waiting batches, and note what the `unfetched` blocks lack."""
        context, store, self.next_to_commit = self._context, self._context.store, next_batches
        for block in unfetched:
            self.unfetched.update((r, block.height) for r in block.batches if not store.batch(r))
        self._newly_unfetched = list(self.unfetched)
        waiting = store.waiting_refs(next_batches)
        self.held.update(waiting)
        for ref in sorted(waiting, key=attrgetter("author", "sequence", "digest")):
            self._enqueue(ref)
            if batch := store.batch(ref):
                self._count_spans(batch)
                if ref.author == context.me:
                    context.note(Sealed(ref.sequence, batch.spans, ref.digest))
        self.offer()

    def is_settled(self, ref: BatchRef) -> bool:
        """Whether the slot of `ref` has been committed, with this batch or with a rival."""
        return ref.sequence < self.next_to_commit[ref.author]

    def has_rival(self, ref: BatchRef) -> bool:
        """Whether a batch is already waiting in the slot of `ref`."""
        return ref.sequence in self._waiting[ref.author]

    def has_room_for(self, ref: BatchRef) -> bool:
        """Whether its author is within its bounds (`test_a_peer_cannot_fill_the_store`)."""
        return (
            self._waiting_bytes[ref.author] + ref.size_bytes <= self._most_waiting_bytes
            and ref.sequence < self.next_to_commit[ref.author] + _MAX_SEQUENCES_AHEAD
        )

    def seal(self, spans: Iterable[Span], payload: memoryview) -> None:
        """Make a batch of the client's transactions, as far as there is room for them."""
        context = self._context
        room_bytes = self._config.mempool_bytes - self._waiting_bytes[context.me]
        admitted, size_bytes, rejected = [], 0, 0
        for span in spans:
            count = 0 if rejected else min(span.count, (room_bytes - size_bytes) // span.tx_bytes)
            if count > 0:
                admitted.append(span if count == span.count else replace(span, count=count))
                size_bytes += count * span.tx_bytes
            rejected += span.count - max(count, 0)
        if rejected:
            context.note(Rejected(rejected))
        if admitted:
            sequence = max(self._next_own, self.next_to_commit[context.me])
            batch = Batch(context.me, sequence, tuple(admitted), payload[:size_bytes])
            batch = context.signer.batch(batch)
            self._store(batch)
            context.note(Sealed(sequence, batch.spans, batch.ref.digest))
            context.send(batch, context.others)

    def add(self, batch: Batch, *, wanted: bool = False) -> None:
        """Verify and store a peer's batch. One `wanted` for a vote is taken past the limits.

        Otherwise a faulty author could fill its slot or its room here with other batches, and so
        keep this replica from voting (`test_of_two_batches_in_one_slot_only_one_stays`).
        """
        ref, config = batch.ref, self._config
        if ref in self.held:
            return
        self._context.verifier.batch(batch)
        modelled = config.modelled_load and not batch.payload
        if ref.size_bytes > config.batch_bytes or not (
            modelled or len(batch.payload) == ref.size_bytes
        ):
            raise Refusal("bad_batch")
        if self.is_settled(ref):
            if ref in self.unfetched:
                self._store(batch)
            return
        if self.has_rival(ref):
            self._context.note(Equivocated(ref.author, "batch", ref.sequence))
            if not wanted:
                return
        if not wanted and not self.has_room_for(ref):
            raise Refusal("over_limit")
        self._store(batch)

    def add_from_honest(self, batches: Sequence[Batch]) -> Sequence[Batch]:
        """Store batches that honest peers made, as `add` would but without verifying them.

        This is a shortcut for the simulation. It stops at the first batch that is out of order,
        past a limit or of several spans, and gives back the rest for `add`.
        """
        slots, sizes, firsts = self._waiting, self._waiting_bytes, self.next_to_commit
        held, most_bytes, taken = self.held, self._most_waiting_bytes, []
        for batch in batches:
            ref = batch.ref
            author, sequence = ref.author, ref.sequence
            size_bytes, waiting = sizes[author] + ref.size_bytes, slots[author]
            ahead = sequence - firsts[author]
            if ahead != len(waiting) or sequence in waiting or len(batch.spans) > 1:
                break
            if size_bytes > most_bytes or ahead >= _MAX_SEQUENCES_AHEAD:
                break
            waiting[sequence], sizes[author] = ref, size_bytes
            held.add(ref)
            taken.append(batch)
        self._context.step.writes += taken
        return batches[len(taken) :]

    def _store(self, batch: Batch) -> None:
        ref = batch.ref
        self._context.write(batch)
        self.held.add(ref)
        if self.is_settled(ref):
            del self.unfetched[ref]
        else:
            self._enqueue(ref)
            self._count_spans(batch)

    def _count_spans(self, batch: Batch) -> None:
        if len(batch.spans) > 1:
            self._span_bytes[batch.ref] = _SPAN_BYTES * (len(batch.spans) - 1)

    def _enqueue(self, ref: BatchRef) -> None:
        if self.has_rival(ref) or not self.has_room_for(ref):
            self._surplus[ref] = None
        self._waiting[ref.author].setdefault(ref.sequence, ref)
        self._waiting_bytes[ref.author] += ref.size_bytes
        if ref.author == self._context.me and ref.sequence >= self._next_own:
            self._next_own = ref.sequence + 1

    def next_in_line(self, next_batches: tuple[int, ...]) -> list[BatchRef]:
        """For each author that has one, the waiting batch with its number in `next_batches`."""
        return [ref for ref in map(dict.get, self._waiting, next_batches) if ref is not None]

    def following(self, ref: BatchRef) -> BatchRef | None:
        """The batch that waits in the slot after that of `ref`."""
        return self._waiting[ref.author].get(ref.sequence + 1)

    def waiting_from(self, author: int, first: int, most: int) -> tuple[BatchRef, ...]:
        """Up to `most` of the author's waiting batches, from number `first` to the first gap."""
        slots = self._waiting[author]
        return tuple(slots[i] for i in takewhile(slots.__contains__, range(first, first + most)))

    def kept_from(self, author: int, first: int, most: int) -> tuple[BatchRef, ...]:
        """Like `waiting_from`, but only batches that are sure to be held until their slots settle.

        A receipt is a promise of that, so it must not name a surplus batch, which may be dropped.
        """
        waiting = self.waiting_from(author, first, most)
        return tuple(takewhile(lambda ref: ref not in self._surplus, waiting))

    def last_listed(self, uncommitted: Iterable[Block]) -> list[int]:
        """For each author, a number that is higher the later the chain has listed a batch of it.

        The chain is the committed one, and then the blocks `uncommitted`.
        """
        places = self._last_places.copy()
        listed = (ref for block in uncommitted for ref in block.batches)
        for place, ref in enumerate(listed, self._places_taken + 1):
            places[ref.author] = place
        return places

    def take_newly_unfetched(self) -> list[BatchRef]:
        """The batches that have joined `unfetched` since the last call."""
        refs, self._newly_unfetched = self._newly_unfetched, []
        return refs

    def backlog_bytes(self) -> list[int]:
        """For each author, how many bytes it would take to send all its waiting batches.

        Spans count too, since they can be many times the payload
        (`test_a_backlog_counts_all_that_its_batches_take_to_send`).
        """
        sizes = zip(self._waiting_bytes, self._waiting, strict=True)
        backlogs = [size_bytes + _BATCH_HEADER_BYTES * len(slots) for size_bytes, slots in sizes]
        for ref, span_bytes in self._span_bytes.items():
            backlogs[ref.author] += span_bytes
        return backlogs

    def backlog_counts(self, next_batches: tuple[int, ...]) -> list[int]:
        """For each author, how many of its batches are waiting, from `next_batches` on."""
        listed = map(sub, next_batches, self.next_to_commit)
        return [
            max(len(slots) - count, 0) for slots, count in zip(self._waiting, listed, strict=True)
        ]

    def commit(self, block: Block, node: Node) -> None:
        """Settle the slots that `block` lists, and move its batches into the payload window."""
        slots, sizes, places = self._waiting, self._waiting_bytes, self._last_places
        self.next_to_commit = node.next_batches
        for place, ref in enumerate(block.batches, self._places_taken + 1):
            author = ref.author
            places[author] = place
            waiting = slots[author].pop(ref.sequence, None)
            if waiting is ref or waiting == ref:
                sizes[author] -= ref.size_bytes
            else:
                self._commit_unexpected(ref, waiting, block.height)
        self._places_taken += len(block.batches)
        if self._surplus or self._span_bytes:
            for ref in block.batches:
                self._surplus.pop(ref, None)
                self._span_bytes.pop(ref, None)
        for refs in self.window.add(block, node.payload_bytes):
            self._drop_committed(refs)

    def _commit_unexpected(self, ref: BatchRef, waiting: BatchRef | None, height: int) -> None:
        """Settle a slot in which a rival of `ref` was `waiting`, or nothing."""
        if waiting is not None:
            self._surplus.pop(waiting, None)
            self._drop_waiting(waiting)
        if ref in self.held:
            self._waiting_bytes[ref.author] -= ref.size_bytes
        else:
            self.unfetched[ref] = height
            self._newly_unfetched.append(ref)

    def _drop_committed(self, refs: Sequence[BatchRef]) -> None:
        """Drop batches that have left the payload window, and stop fetching those not yet held."""
        if self.unfetched:
            fetched = [ref for ref in refs if self.unfetched.pop(ref, None) is None]
            self._context.step.notes += [PayloadMissed()] * (len(refs) - len(fetched))
            refs = fetched
        self.held.difference_update(refs)
        self._context.write(DropBatches(refs))

    def drop_surplus(self, uncommitted: Iterable[Block]) -> None:
        """Drop the surplus batches that no `uncommitted` block lists any more.

        Otherwise a faulty leader could fill the store through blocks that are then abandoned.
        """
        if not self._surplus:
            return
        named = {ref for block in uncommitted for ref in block.batches}
        for ref in [ref for ref in self._surplus if ref not in named]:
            del self._surplus[ref]
            if self._waiting[ref.author].get(ref.sequence) == ref:
                del self._waiting[ref.author][ref.sequence]
            self._drop_waiting(ref)
        for ref in self._surplus:  # a rival may have left it the slot
            self._waiting[ref.author].setdefault(ref.sequence, ref)

    def _drop_waiting(self, ref: BatchRef) -> None:
        self._waiting_bytes[ref.author] -= ref.size_bytes
        self._span_bytes.pop(ref, None)
        self.held.remove(ref)
        self._context.write(DropBatches((ref,)))

    def offer(self) -> None:
        """Remind the others of this replica's batches, if none has committed for a timeout."""
        context = self._context
        waiting, oldest = self._waiting[context.me], self.next_to_commit[context.me]
        if oldest == self._oldest_own_at_last_offer and waiting:
            context.send(BatchOffer(tuple(islice(waiting.values(), MAX_REFS))), context.others)
        self._oldest_own_at_last_offer = oldest if waiting else -1
        context.set_timer("offer", context.now_s + context.timeout_s)
