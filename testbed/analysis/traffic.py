"""What became of the transactions: counts, latency, and both over time."""

import math
from bisect import bisect_right
from collections import Counter, defaultdict
from dataclasses import dataclass
from itertools import chain

import numpy as np
from msgspec import Struct

from replica.wire.messages import Span
from testbed.analysis.history import History
from testbed.record import events


class Transactions(Struct, frozen=True):
    """What became of the transactions of honest replicas' clients.

    Attributes:
        offered: All of them: the sum of the other four.
        committed: Those in a committed block.
        pending: Those still waiting at the end.
        rejected: Those turned away by a full mempool.
        lost: Those that a crash or a wipe destroyed.
    """

    offered: int
    committed: int
    pending: int
    rejected: int
    lost: int


class Latency(Struct, frozen=True):
    """Milliseconds from when a transaction was due to its first commit at an honest replica.

    Attributes:
        mean: The mean.
        p50: The median.
        p99: The 99th percentile.
    """

    mean: float
    p50: float
    p99: float


@dataclass(frozen=True, slots=True)
class TimelineRow:
    """A row of timeline.csv: one stretch of the run, usually a second long.

    Attributes:
        time_s: When the stretch begins.
        throughput_tps: The transactions committed in it, per second.
        latency_ms: Their mean latency, or None if there were none.
        blocks: The blocks committed in it.
        timeouts: The rounds that timed out in it.
        replicas_down: How many replicas were down at its end.
    """

    time_s: float
    throughput_tps: float
    latency_ms: float | None
    blocks: int
    timeouts: int
    replicas_down: int


def count_transactions(history: History) -> Transactions:
    """Offered load follows from the clock alone, so a replica that falls behind cannot hide it."""
    rejections = history.of_honest(events.TransactionsRejected)
    submitted = history.of_honest(events.Submitted)
    offered_by: Counter[int] = Counter(submit.replica for submit in submitted)
    last_crash_s: dict[int, float] = {}
    offered_before_crash: Counter[int] = Counter()
    for replica, from_s, until_s, crashed in history.lives:
        load = history.load(replica)
        count = load.due_by(until_s) - load.due_by(from_s)
        offered_by[replica] += count
        if crashed:
            offered_before_crash[replica] += count
            last_crash_s[replica] = until_s
    lost = sum(span.count for batch in _split_uncommitted(history)[1] for span in batch.spans)
    for replica, crash_s in last_crash_s.items():
        lost += offered_before_crash[replica]
        lost += sum(each.replica == replica and each.at_s <= crash_s for each in submitted)
    # What was sealed or rejected before its replica's last crash was not lost in a crash.
    for batch in history.seals.values():
        if batch.replica in last_crash_s:
            crash_s = last_crash_s[batch.replica]
            lost -= sum(span.count for span in batch.spans if span.first_due_s <= crash_s)
    lost -= sum(r.count for r in rejections if r.at_s <= last_crash_s.get(r.replica, -math.inf))
    offered, rejected = offered_by.total(), sum(each.count for each in rejections)
    committed = sum(block.transactions for block in history.blocks)
    return Transactions(offered, committed, offered - committed - rejected - lost, rejected, lost)


def _split_uncommitted(
    history: History,
) -> tuple[list[events.BatchSealed], list[events.BatchSealed]]:
    """The batches that may yet commit, and those whose number another batch has taken."""
    taken = history.committed_at_s
    return (
        [batch for batch in history.uncommitted if (batch.replica, batch.sequence) not in taken],
        [batch for batch in history.uncommitted if (batch.replica, batch.sequence) in taken],
    )


def waiting_spans(history: History) -> list[Span]:
    """What was pending at the end: in a batch, or with a client that had yet to cut one."""
    spans = [span for batch in _split_uncommitted(history)[0] for span in batch.spans]
    taken_until_s: dict[int, float] = defaultdict(float)
    for cut in history.of_honest(events.TransactionsRejected):
        taken_until_s[cut.replica] = max(taken_until_s[cut.replica], cut.at_s)
    for seal in history.seals.values():  # a client that is held back cuts its batches late
        if seal.at_s > taken_until_s[seal.replica]:
            last = seal.spans[-1]
            until_s = min(last.first_due_s + (last.count - 0.5) * last.gap_s, seal.at_s)
            taken_until_s[seal.replica] = max(taken_until_s[seal.replica], until_s)
    for replica, from_s, until_s, crashed in history.lives:
        load = history.load(replica)
        first = load.due_by(max(from_s, taken_until_s[replica]))
        for count, first_s, gap_s in () if crashed else load.runs(first, load.due_by(until_s)):
            spans.append(Span(count, history.scenario.tx_size, first_s, gap_s))
    return spans


def throughput_tps(history: History) -> float:
    """The transactions first committed after the warm-up, per second of the time after it."""
    from_s = history.scenario.warmup
    if history.end_s <= from_s:
        return 0.0
    committed = sum(block.transactions for block in history.blocks if block.committed_at_s > from_s)
    return round(committed / (history.end_s - from_s), 1)


class Latencies:
    """Of every committed transaction that was due after the warm-up. Nothing is sampled."""

    def __init__(self, history: History, *, with_waiting: bool = False) -> None:
        """`with_waiting` adds what was pending, as if it had committed at the very end."""
        spans = history.committed_spans
        if with_waiting:
            spans = spans + [(history.end_s, span) for span in waiting_spans(history)]
        rows = [(at_s - s.first_due_s, s.gap_s, s.count, s.first_due_s) for at_s, s in spans]
        cells = np.fromiter(chain.from_iterable(rows), dtype=float)
        longest, gap, count, first_due = cells.reshape(-1, 4).T
        self._gap_s = np.maximum(gap, 1e-12)
        early = np.clip(np.ceil((history.scenario.warmup - first_due) / self._gap_s), 0, count)
        self._count = count - early
        self._shortest_s = longest - gap * (count - 1)
        self._longest_s = longest - gap * early
        self.total = int(self._count.sum())

    def percentile_ms(self, percent: float) -> float:
        """The least latency that so many percent are within, found by bisection."""
        rank = max(math.ceil(self.total * percent / 100), 1)
        low_s, high_s = 0.0, float(self._longest_s.max())
        while high_s - low_s > 1e-6:
            middle_s = (low_s + high_s) / 2
            within = np.floor((middle_s - self._shortest_s) / self._gap_s) + 1
            if np.clip(within, 0, self._count).sum() >= rank:
                high_s = middle_s
            else:
                low_s = middle_s
        return round(1000 * high_s, 1)

    def figures(self) -> Latency | None:
        """The mean and the percentiles, or None if nothing committed."""
        if not self.total:
            return None
        total_s = math.fsum(self._count * (self._shortest_s + self._longest_s) / 2)
        mean_ms = round(1000 * total_s / self.total, 1)
        return Latency(mean_ms, self.percentile_ms(50), self.percentile_ms(99))


def total_wait_s(span: Span, committed_at_s: float) -> float:
    """The latencies of a span's transactions, added up."""
    mean_due_s = span.first_due_s + span.gap_s * (span.count - 1) / 2
    return span.count * (committed_at_s - mean_due_s)


def timeline(history: History, bucket_s: float = 1.0) -> list[TimelineRow]:
    """The rows of timeline.csv, one for each `bucket_s` of the run."""
    size = max(math.ceil(round(history.end_s / bucket_s, 6)), 1)

    def bucket(at_s: float) -> int:
        return min(int(at_s / bucket_s), size - 1)

    counts, waited_s = [0] * size, [0.0] * size
    for at_s, span in history.committed_spans:
        counts[bucket(at_s)] += span.count
        waited_s[bucket(at_s)] += total_wait_s(span, at_s)
    blocks = Counter(bucket(block.committed_at_s) for block in history.blocks)
    timeouts = Counter(bucket(timeout.at_s) for timeout in history.timeouts)
    fault_buckets = [bucket(fault.at_s) for fault in history.faults]
    rows = []
    for i in range(size):
        length_s = min(bucket_s, history.end_s - i * bucket_s) or bucket_s
        faults_so_far = bisect_right(fault_buckets, i)
        rows.append(
            TimelineRow(
                round(i * bucket_s, 6),
                round(counts[i] / length_s, 1),
                round(1000 * waited_s[i] / counts[i], 1) if counts[i] else None,
                blocks[i],
                timeouts[i],
                len(history.faults[faults_so_far - 1].down) if faults_so_far else 0,
            )
        )
    return rows
