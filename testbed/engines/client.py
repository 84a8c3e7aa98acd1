"""A replica's open-loop client, and the cutting of its transactions into batches."""

import sys
from array import array
from collections import deque
from collections.abc import Iterable
from functools import lru_cache
from random import Random

from replica.wire.messages import MAX_SPANS_IN_BATCH, Span
from testbed.scenario import Scenario
from testbed.scenario.offered_load import Load, RateChange


@lru_cache(maxsize=4)
def _lanes(count: int) -> tuple[int, int]:
    """1, 1, 1... and 0, 1, 2... in 8-byte lanes of two integers, to number a batch in one sum."""
    ones, ramp = (array("Q", numbers) for numbers in ([1] * count, range(count)))
    return int.from_bytes(ones, sys.byteorder), int.from_bytes(ramp, sys.byteorder)


class Client:
    """Offers load at the scenario's rate, whether or not the replica keeps up.

    It makes a batch's transactions only when the batch is cut, as one buffer. Its times are true
    ones, whatever its replica's clock says, since latency is measured from them.
    """

    def __init__(
        self, scenario: Scenario, replica: int, now_s: float, changes: Iterable[RateChange] = ()
    ) -> None:
        self._replica = replica
        self._load = Load(scenario, replica, changes)
        self._tx_bytes = scenario.tx_size
        self._batch_bytes = scenario.batch_size
        self._wait_s = scenario.batch_wait
        self._submitted: deque[tuple[float, bytes]] = deque()
        self._next = self._load.due_by(now_s)  # the index of the first that is in no batch yet
        self._buffer = None
        if scenario.engine != "sim":
            self._buffer = bytearray(Random(f"load {replica}").randbytes(self._batch_bytes))
        # Real clients are not in step. A short first batch, at each rate, spreads ours evenly.
        self._first_share = (self._load.turn + 1) / scenario.n
        self._is_first = True
        self._plan()

    def _plan(self) -> None:
        """Cut when the batch is full, when its first has waited enough, or when the rate changes.

        The last keeps a batch's transactions evenly spaced, so that one `Span` describes them.
        """
        load, first = self._load, self._next
        stretch, following = load.stretch_of(first)
        share = self._first_share if self._is_first or first == stretch.first else 1.0
        fit = max(int(share * (self._batch_bytes // self._tx_bytes)), 1)
        wait_s = share * self._wait_s
        self._first_due_s, self._gap_s = load.due_s(first), stretch.gap_s
        self._count = min(fit, int(wait_s / self._gap_s) + 1)
        is_full = self._count == fit
        self._cut_at_s = load.due_s(first + fit - 1) if is_full else self._first_due_s + wait_s
        if following and first + self._count > following.first:
            self._count, self._cut_at_s = following.first - first, following.from_s

    @property
    def cut_at_s(self) -> float:
        """When the next batch is due. It is infinite if there is nothing to cut."""
        if self._submitted:
            return min(self._cut_at_s, self._submitted[0][0] + self._wait_s)
        return self._cut_at_s

    def has_overdue(self, size_bytes: int, now_s: float) -> bool:
        """Whether a batch of the load is due, and more than `size_bytes` of it is in no batch."""
        waiting = self._load.due_by(now_s) - self._next
        return self._cut_at_s <= now_s and waiting * self._tx_bytes > size_bytes

    def change_rate(self, change: RateChange) -> None:
        """Go on at another rate. This may move `cut_at_s`."""
        self._load.change(change)
        self._plan()

    def submit(self, transaction: bytes, now_s: float) -> None:
        """Offer one transaction of the user's, beside the load."""
        self._submitted.append((now_s, transaction))

    def cut(self) -> tuple[list[Span], memoryview]:
        """The batch that is due at `cut_at_s`. Its buffer is good until the next cut."""
        if self._submitted and self.cut_at_s < self._cut_at_s:
            return self._cut_submitted()
        span = Span(self._count, self._tx_bytes, self._first_due_s, self._gap_s)
        payload = self._number_transactions(span)
        self.discard()
        return [span], payload

    def discard(self) -> int:
        """Go past the load's next batch without making it. Gives its number of transactions."""
        count = self._count
        self._next += count
        self._is_first = False
        self._plan()
        return count

    def _number_transactions(self, span: Span) -> memoryview:
        """Random bytes, each transaction beginning with a number of its own."""
        if self._buffer is None:
            return memoryview(b"")
        first, size_bytes = self._replica << 48 | self._next, span.count * span.tx_bytes
        ones, ramp = _lanes(span.count)
        numbers = (first * ones + ramp).to_bytes(8 * span.count, "little")
        for byte in range(min(8, span.tx_bytes)):
            self._buffer[byte : size_bytes : span.tx_bytes] = numbers[byte::8]
        return memoryview(self._buffer)[:size_bytes]

    def _cut_submitted(self) -> tuple[list[Span], memoryview]:
        spans, payload = list[Span](), bytearray()
        while (
            self._submitted
            and len(spans) < MAX_SPANS_IN_BATCH
            and len(payload) + len(self._submitted[0][1]) <= self._batch_bytes
        ):
            due_s, transaction = self._submitted.popleft()
            spans.append(Span(1, len(transaction), due_s, 0.0))
            payload += transaction
        return spans, memoryview(bytes(payload))
