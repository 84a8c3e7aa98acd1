"""When each client's transactions fall due, at a rate that `rate` faults may change."""

import math
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from operator import attrgetter
from random import Random
from typing import NamedTuple

from testbed.scenario import Scenario


class RateChange(NamedTuple):
    """From `at_s` on, all clients together offer `rate` transactions a second."""

    at_s: float
    rate: float


@dataclass(frozen=True, slots=True)
class Stretch:
    """A time in which one client's transactions are evenly spaced."""

    from_s: float
    gap_s: float
    """From one transaction to the next. It is infinite at a rate of 0."""
    earlier: float
    """How many transactions the earlier stretches add up to, with the fraction."""
    first: int
    """The index of its first transaction."""


@lru_cache(maxsize=4)
def _turns(n: int, seed: int) -> list[int]:
    return Random(f"clients {seed}").sample(range(n), n)


class Load:
    """When each transaction of one client is due. It does not depend on how the run goes.

    The clients take turns, in an order that the seed draws. Event logs of format 1 went `by_id`.
    """

    def __init__(
        self,
        scenario: Scenario,
        replica: int,
        changes: Iterable[RateChange] = (),
        *,
        by_id: bool = False,
    ) -> None:
        self.turn = replica if by_id else _turns(scenario.n, scenario.seed)[replica]
        self._n = scenario.n
        self._phase = (self.turn + 0.5) / scenario.n
        self._stretches = [Stretch(0.0, self._gap_s(scenario.rate), 0.0, 0)]
        for change in changes:
            self.change(change)

    def _gap_s(self, rate: float) -> float:
        return self._n / rate if rate else math.inf

    def change(self, change: RateChange) -> None:
        """Go on at another rate, until the next change. That one may be known already."""
        place = bisect_right(self._stretches, change.at_s, key=attrgetter("from_s"))
        later = [(each.from_s, each.gap_s) for each in self._stretches[place:]]
        del self._stretches[place:]
        for from_s, gap_s in [(change.at_s, self._gap_s(change.rate)), *later]:
            last = self._stretches[-1]
            earlier = last.earlier + (from_s - last.from_s) / last.gap_s
            self._stretches.append(Stretch(from_s, gap_s, earlier, self.due_by(from_s)))

    def stretch_of(self, index: int) -> tuple[Stretch, Stretch | None]:
        """The stretch in which a transaction is due, and the one after it if there is one."""
        stretches = self._stretches
        if index >= stretches[-1].first:
            return stretches[-1], None
        after = bisect_right(stretches, index, key=attrgetter("first"))
        return stretches[after - 1], stretches[after]

    def due_s(self, index: int) -> float:
        stretch = self.stretch_of(index)[0]
        if stretch.gap_s == math.inf:
            return math.inf
        return stretch.from_s + (index + self._phase - stretch.earlier) * stretch.gap_s

    def due_by(self, time_s: float) -> int:
        """How many are due at `time_s` or earlier."""
        after = bisect_right(self._stretches, time_s, lo=1, key=attrgetter("from_s"))
        stretch = self._stretches[after - 1]
        so_far = stretch.earlier + (time_s - stretch.from_s) / stretch.gap_s
        return max(math.floor(so_far - self._phase) + 1, 0)

    def runs(self, first: int, end: int) -> list[tuple[int, float, float]]:
        """Transactions `first` to `end - 1` in even runs: each one's count, first time and gap."""
        runs = []
        while first < end:
            stretch, following = self.stretch_of(first)
            count = min(end, following.first if following else end) - first
            runs.append((count, self.due_s(first), stretch.gap_s))
            first += count
        return runs


def peak_rate(scenario: Scenario) -> float:
    """The highest rate that the scenario plans, for which buffers and limits must have room."""
    changed = (each.action.amount for each in scenario.fault if each.action.name == "rate")
    return max([scenario.rate, *changed])


def mean_rate(scenario: Scenario) -> float:
    """The rate that the scenario plans, on average over its duration."""
    rate, mean = scenario.rate, scenario.rate
    for fault in sorted(scenario.fault, key=attrgetter("at_s")):
        if fault.action.name == "rate":
            mean += (fault.action.amount - rate) * (1 - fault.at_s / scenario.duration)
            rate = fault.action.amount
    return max(mean, 0.0)
