"""Which batches a replica holds. Their bytes are in the store, so a backlog takes no memory."""

from collections import deque
from collections.abc import Iterable
from itertools import islice

from msgspec.structs import replace

from replica.errors import Refusal
from replica.messages import (
    MAX_BATCHES_IN_BLOCK,
    Batch,
    BatchOffer,
    BatchRef,
    Block,
    Span,
)
from replica.notes import Equivocated, PayloadMissed, Rejected, Sealed
from replica.step import Context
from replica.store.base import DropBatch

MAX_REFS = 256  # in one offer or request
_MAX_SEQUENCES_AHEAD = 2**16
_BATCH_OVERHEAD_BYTES = 4096  # a page, so that the window bounds tiny batches too


class Mempool:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._config = context.config
        n = self._config.committee.n
        self.held = set(context.store.batch_refs())
        self.owed: dict[BatchRef, None] = {}  # committed, inside the window, and not held
        self._next_to_commit = [0] * n
        # By author and sequence number. Only an equivocating author has two in one slot.
        self._waiting: list[dict[int, list[BatchRef]]] = [{} for _ in range(n)]
        self._waiting_bytes = [0] * n
        self._surplus: dict[BatchRef, None] = {}  # taken past the limits, for a block's sake
        self._window: deque[BatchRef] = deque()
        self._window_bytes = 0
        self._next_own = 0
        self._oldest_own_at_last_offer = -1

    def resume(self) -> None:
        """Take up the stored batches, once the stored chain has been passed to `commit`."""
        context = self._context
        for ref in sorted(self.held, key=lambda ref: (ref.author, ref.sequence, ref.digest)):
            if not self.is_settled(ref):
                self._enqueue(ref)
                if ref.author == context.me and (batch := context.store.batch(ref)):
                    context.note(Sealed(ref.sequence, batch.spans))
        self.offer()

    def is_settled(self, ref: BatchRef) -> bool:
        """Whether a batch has been committed in this one's place."""
        return ref.sequence < self._next_to_commit[ref.author]

    def has_room_for(self, ref: BatchRef) -> bool:
        # Twice the author's own bound, because this replica may be the later to commit.
        return (
            self._waiting_bytes[ref.author] + ref.size_bytes <= 2 * self._config.mempool_bytes
            and ref.sequence < self._next_to_commit[ref.author] + _MAX_SEQUENCES_AHEAD
        )

    def seal(self, spans: Iterable[Span], payload: memoryview) -> None:
        """Make a batch of the client's transactions, as far as there is room for them."""
        context = self._context
        room_bytes = self._config.mempool_bytes - self._waiting_bytes[context.me]
        admitted, size_bytes, rejected = [], 0, 0
        for span in spans:
            count = 0 if rejected else min(span.count, (room_bytes - size_bytes) // span.tx_bytes)
            if count > 0:
                admitted.append(replace(span, count=count))
                size_bytes += count * span.tx_bytes
            rejected += span.count - max(count, 0)
        if rejected:
            context.note(Rejected(rejected))
        if admitted:
            sequence = max(self._next_own, self._next_to_commit[context.me])
            batch = Batch(context.me, sequence, tuple(admitted), payload[:size_bytes])
            batch = context.signer.batch(batch)
            self._store(batch)
            context.note(Sealed(sequence, batch.spans))
            context.send(batch, context.others)

    def add(self, batch: Batch, *, wanted: bool) -> None:
        """Take a peer's batch. One that was asked for is taken past the limits."""
        ref, config = batch.ref, self._config
        if ref in self.held:
            return
        self._context.verifier.batch(batch)
        modelled = config.modelled_load and not batch.payload
        if ref.size_bytes > config.batch_bytes or not (
            modelled or len(batch.payload) == ref.size_bytes
        ):
            raise Refusal("bad_batch")
        if self.is_settled(ref) and ref not in self.owed:
            return
        if ref.sequence in self._waiting[ref.author]:
            self._context.note(Equivocated(ref.author, "batch", ref.sequence))
            if not wanted:
                return
        if not wanted and not self.has_room_for(ref):
            raise Refusal("over_limit")
        self._store(batch)

    def _store(self, batch: Batch) -> None:
        self._context.write(batch)
        self.held.add(batch.ref)
        if self.is_settled(batch.ref):
            del self.owed[batch.ref]
        else:
            self._enqueue(batch.ref)

    def _enqueue(self, ref: BatchRef) -> None:
        slot = self._waiting[ref.author].setdefault(ref.sequence, [])
        if slot or not self.has_room_for(ref):
            self._surplus[ref] = None
        slot.append(ref)
        self._waiting_bytes[ref.author] += ref.size_bytes
        if ref.author == self._context.me:
            self._next_own = max(self._next_own, ref.sequence + 1)

    def select(self, next_batches: tuple[int, ...], round: int) -> tuple[BatchRef, ...]:
        """A block's worth. Authors take turns, so that a full block starves none of them."""
        n = len(next_batches)
        turns = deque((a % n, next_batches[a % n]) for a in range(round, round + n))
        room_bytes, chosen = self._config.block_bytes, list[BatchRef]()
        while turns and len(chosen) < MAX_BATCHES_IN_BLOCK:
            author, sequence = turns.popleft()
            slot = self._waiting[author].get(sequence)
            if slot and slot[0].size_bytes <= room_bytes:
                chosen.append(slot[0])
                room_bytes -= slot[0].size_bytes
                turns.append((author, sequence + 1))
        return tuple(chosen)

    def commit(self, block: Block, *, replayed: bool = False) -> None:
        for ref in block.batches:
            self._next_to_commit[ref.author] = ref.sequence + 1
            for waiting in self._waiting[ref.author].pop(ref.sequence, ()):
                self._waiting_bytes[ref.author] -= waiting.size_bytes
                if waiting != ref:
                    self._drop(waiting)
            if ref not in self.held:
                self.owed[ref] = None
            if self._config.window_bytes is not None:
                self._window.append(ref)
                self._window_bytes += ref.size_bytes + _BATCH_OVERHEAD_BYTES
        while self._window_bytes > (self._config.window_bytes or 0):
            ref = self._window.popleft()
            self._window_bytes -= ref.size_bytes + _BATCH_OVERHEAD_BYTES
            if ref in self.held:
                self._drop(ref)
            else:
                del self.owed[ref]
                if not replayed:
                    self._context.note(PayloadMissed())

    def drop_surplus(self, uncommitted: Iterable[Block]) -> None:
        """Let go of what was taken past the limits for blocks that have been abandoned."""
        if not self._surplus:
            return
        named = {ref for block in uncommitted for ref in block.batches}
        for ref in self._surplus:
            if ref not in named and not self.is_settled(ref):
                waiting = self._waiting[ref.author]
                waiting[ref.sequence].remove(ref)
                if not waiting[ref.sequence]:
                    del waiting[ref.sequence]
                self._waiting_bytes[ref.author] -= ref.size_bytes
                self._drop(ref)
        self._surplus = {ref: None for ref in self._surplus if ref in named}

    def _drop(self, ref: BatchRef) -> None:
        self.held.remove(ref)
        self._context.write(DropBatch(ref))

    def offer(self) -> None:
        """Remind the others of own batches, if none has committed for a whole timeout."""
        context = self._context
        waiting, oldest = self._waiting[context.me], self._next_to_commit[context.me]
        if oldest == self._oldest_own_at_last_offer and waiting:
            refs = tuple(slot[0] for slot in islice(waiting.values(), MAX_REFS))
            context.send(BatchOffer(refs), context.others)
        self._oldest_own_at_last_offer = oldest if waiting else -1
        context.set_timer("offer", context.now_s + context.timeout_s)
