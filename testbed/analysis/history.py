"""A run's events, sorted into the shapes that the figures need."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeVar

from replica.wire.messages import ElectedBy, Span
from testbed.record import events
from testbed.record.events import E, Event, only
from testbed.record.round_log import RoundRecord
from testbed.scenario import Scenario
from testbed.scenario.offered_load import Load, RateChange

_ByReplica = TypeVar("_ByReplica", events.Submitted, events.TransactionsRejected)


@dataclass(frozen=True, slots=True)
class BlockRow:
    """A row of blocks.csv: one committed block.

    Attributes:
        height: Its place in the chain, from 1.
        round: The round in which it was proposed.
        author: The leader that proposed it.
        elected_by: How that leader was chosen: by `reputation`, `fallback` or `schedule`.
        endorsers: The signers of its certificate, as its child records them.
        transactions: How many it holds from honest replicas' clients.
        committed_at_s: When an honest replica first committed it.
        digest: Its hash, in hexadecimal.
    """

    height: int
    round: int
    author: int
    elected_by: ElectedBy
    endorsers: tuple[int, ...]
    transactions: int
    committed_at_s: float
    digest: str


@dataclass(frozen=True, slots=True)
class SkippedRound:
    """A round with no committed block, as the event log shows it. `rounds.py` finds the cause."""

    round: int
    at_s: float
    leader: int | None  # None if no honest replica timed out in it


class History:
    """What happened in a run. `round_log` is read only when somebody asks about the rounds."""

    def __init__(
        self, scenario: Scenario, log: list[Event], round_log: Iterable[RoundRecord] = ()
    ) -> None:
        self.scenario = scenario
        self.round_log = round_log
        self.protocol = scenario.rules
        endings = only(events.Ended, log)
        self.ended = endings[-1] if endings else self._presumed_ending(log)
        self.end_s = self.ended.at_s
        # Stopping takes a moment. What happens in it is not measured, but a conflict still counts.
        self.events = [e for e in log if e.at_s <= self.end_s or isinstance(e, events.Conflict)]
        self._by_kind: dict[type, list[Any]] = defaultdict(list)
        for event in self.events:
            self._by_kind[type(event)].append(event)
        self.faults = self.only(events.Faulted)
        self.timeouts = self.only(events.TimedOut)
        self.commits = sorted(self.only(events.BlockCommitted), key=lambda b: b.height)
        # Only honest replicas' clients are measured: the others can make any figure they like.
        dishonest = scenario.dishonest
        seals = [b for b in self.only(events.BatchSealed) if b.replica not in dishonest]
        # A restart reports a batch again, and a wiped replica makes others with the same numbers.
        self.batches = {(b.replica, b.sequence): b for b in reversed(seals)}
        self.seals = {(b.replica, b.sequence, b.digest): b for b in reversed(seals)}

    def _presumed_ending(self, log: list[Event]) -> events.Ended:
        """The supervisor was killed."""
        replicas = tuple(events.ReplicaState(i) for i in range(self.scenario.n))
        return events.Ended(max(e.at_s for e in log), "interrupted", None, replicas, {}, None)

    def only(self, kind: type[E]) -> list[E]:
        """The events of one kind, in their order."""
        return list(self._by_kind[kind])

    @cached_property
    def contents(self) -> list[tuple[events.BlockCommitted, list[events.BatchSealed]]]:
        """Each committed block, with the honest replicas' batches that it lists."""
        return [(block, list(self._batches_in(block))) for block in self.commits]

    def _batches_in(self, block: events.BlockCommitted) -> Iterator[events.BatchSealed]:
        for key in block.batches:
            batch = self.batches.get(key)
            for digest in block.digests:
                batch = self.seals.get((*key, digest), batch)
            if batch is not None:
                yield batch

    @cached_property
    def committed_at_s(self) -> dict[tuple[int, int], float]:
        """When a batch of each author and number was committed."""
        return {key: block.at_s for block in self.commits for key in block.batches}

    @cached_property
    def uncommitted(self) -> list[events.BatchSealed]:
        """Honest replicas' batches that no committed block lists."""
        committed = {id(batch) for _, batches in self.contents for batch in batches}
        return [batch for batch in self.seals.values() if id(batch) not in committed]

    def of_honest(self, kind: type[_ByReplica]) -> list[_ByReplica]:
        """The events of one kind that are of honest replicas' clients."""
        dishonest = self.scenario.dishonest
        return [each for each in self.only(kind) if each.replica not in dishonest]

    def load(self, replica: int) -> Load:
        """When each transaction of a replica's client was due."""
        first = self.events[0]
        by_id = isinstance(first, events.Started) and first.format == 1
        return Load(self.scenario, replica, self._rate_changes, by_id=by_id)

    @cached_property
    def _rate_changes(self) -> list[RateChange]:
        logged = sorted(self.only(events.RateChanged), key=lambda each: each.at_s)
        return [RateChange(each.at_s, each.rate) for each in logged if each.at_s <= self.end_s]

    @cached_property
    def rates(self) -> list[tuple[float, float, float]]:
        """Each rate that the clients together offered: from when, until when, and the rate."""
        changes = [(0.0, self.scenario.rate), *self._rate_changes, (self.end_s, 0.0)]
        rates = [(at_s, until_s, rate) for (at_s, rate), (until_s, _) in pairwise(changes)]
        return [each for each in rates if each[1] > each[0]] or rates[-1:]

    @cached_property
    def committed_spans(self) -> list[tuple[float, Span]]:
        """With the time of their first commit."""
        return [
            (block.at_s, span)
            for block, batches in self.contents
            for batch in batches
            for span in batch.spans
        ]

    @cached_property
    def blocks(self) -> list[BlockRow]:
        """The committed chain, by height."""
        # The chain records a block's endorsers in its child.
        recorded = {child.height - 1: child.parent_endorsers for child in self.commits}
        return [
            BlockRow(
                block.height,
                block.round,
                block.author,
                block.elected_by,
                recorded.get(block.height, block.endorsers),
                sum([span.count for batch in batches for span in batch.spans]),
                block.at_s,
                block.digest,
            )
            for block, batches in self.contents
        ]

    @cached_property
    def skipped(self) -> list[SkippedRound]:
        """The rounds, up to the last committed block, that have no committed block."""
        timeouts = {timeout.round: timeout for timeout in self.timeouts}
        skipped, previous_round = [], 0
        for block in self.blocks:
            for round in range(previous_round + 1, block.round):
                if timeout := timeouts.get(round):
                    skipped.append(SkippedRound(round, timeout.at_s, timeout.leader))
                else:
                    skipped.append(SkippedRound(round, block.committed_at_s, None))
            previous_round = block.round
        return skipped

    @cached_property
    def states(self) -> list[tuple[events.Faulted, float]]:
        """Each state that the faults left the cluster in, and when it ended."""
        committee = self.scenario.committee
        honest = committee.total - committee.stake_of(self.scenario.dishonest)
        start = events.Faulted(0.0, "start", 0, (), honest, stable=True, lossy=False)
        states = [start, *self.faults]
        ends_s = [state.at_s for state in states[1:]] + [self.end_s]
        return [pair for pair in zip(states, ends_s, strict=True) if pair[1] > pair[0].at_s]

    @cached_property
    def last_settled_round(self) -> int:
        """The last block's round, or a later one that a stall has left behind."""
        left_behind = [timeout.round - self.protocol.depth for timeout in self.timeouts]
        return max([0, *left_behind, *(block.round for block in self.blocks[-1:])])

    @property
    def gaps(self) -> Iterator[tuple[float, float]]:
        """Each time with no commit, from and until. Those at the start and the end count too."""
        return pairwise([0.0, *sorted(block.at_s for block in self.commits), self.end_s])

    @cached_property
    def stalls(self) -> list[tuple[float, float]]:
        """The gaps that are longer than the timeout."""
        return [gap for gap in self.gaps if gap[1] - gap[0] > self.scenario.timeout]

    @cached_property
    def stalled_s(self) -> float:
        """The length of all stalls. Tables, figures and sentences all take it from here."""
        return round(math.fsum(until_s - from_s for from_s, until_s in self.stalls), 3)

    @cached_property
    def silent_at_end_s(self) -> float:
        """The time from the last commit to the end, if that is too long for a pause between two."""
        silent_s = self.end_s - max((block.committed_at_s for block in self.blocks), default=0)
        return silent_s if silent_s > 5 * self.scenario.timeout else 0.0

    @cached_property
    def quorum_periods(self) -> list[tuple[float, float]]:
        """When a quorum of honest replicas was up and connected."""
        periods: list[tuple[float, float]] = []
        for state, until_s in self.states:
            if state.connected >= self.scenario.committee.quorum:
                joined = periods and periods[-1][1] == state.at_s
                periods.append((periods.pop()[0] if joined else state.at_s, until_s))
        return periods

    @cached_property
    def lives(self) -> list[tuple[int, float, float, bool]]:
        """Each stretch that an honest replica ran: its id, from, until, and whether it crashed."""
        since: dict[int, float] = {}
        lives, dishonest = [], self.scenario.dishonest
        for event in self.events:
            if type(event) is events.Up and event.replica not in dishonest:
                since[event.replica] = event.at_s
            elif type(event) is events.Faulted:
                lives += [(i, since.pop(i), event.at_s, True) for i in event.down if i in since]
        return lives + [(i, from_s, self.end_s, False) for i, from_s in since.items()]
