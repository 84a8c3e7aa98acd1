"""What a bench costs, and what every search for a cheap one must offer."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

from replica.wire.committee import Committee

ONE_GAP = 1000  # its weight. Gaps are counted in thousandths, so that they fade in whole numbers.

Authors = frozenset[int]
"""The replicas against which a gap counts."""


class Gaps(NamedTuple):
    """Some of the times between one block and the next."""

    weight: int = 0
    total_us: int = 0

    @property
    def mean_us(self) -> float:
        return self.total_us / self.weight

    def plus(self, other: "Gaps") -> "Gaps":
        return Gaps(self.weight + other.weight, self.total_us + other.total_us)


class Bench(NamedTuple):
    """A bench that might be chosen. Benches sort by cost, and then by their members' ids."""

    cost: float
    ids: tuple[int, ...]  # in rising order
    members: frozenset[int]
    stake: int
    gaps: Gaps  # those that count against no member


class Finding(NamedTuple):
    """What a search made of the demands."""

    bench: Bench
    met: tuple[bool, ...]  # for each demand. Earlier demands matter more, so the greater is better.
    is_exhaustive: bool  # if so, no bench meets another demand along with those before it


class Scales(ABC):
    """Weighs benches. The cost of one is the mean gap among those who would lead, plus a price.

    That price is the fraction `price` of the mean, times the root of its members' `priced_shares`.
    """

    def __init__(
        self,
        timings: Mapping[Authors, Gaps],
        benched_today: frozenset[int],
        price: float,
        priced_shares: Sequence[float],
        committee: Committee,
    ) -> None:
        self.committee, self.timings = committee, timings
        self.everyone = frozenset(committee.everyone)
        self.price, self.priced_shares = price, priced_shares
        # Every pool is given n gaps of the usual length, so that a few lucky ones prove little.
        # That length is today's pool's. The bench's old gaps could be made huge, to drown the rest.
        usual = total(without(timings, benched_today).values())
        usual_us = usual.total_us // max(usual.weight, 1) + 1
        self.prior = Gaps(ONE_GAP * committee.n, ONE_GAP * committee.n * usual_us)
        stake = committee.stake_of(benched_today)
        self.today = self.weigh(benched_today, stake, usual.plus(self.prior))

    @abstractmethod
    def find_bench(self, demands: Sequence[frozenset[int]], hint: frozenset[int]) -> Finding:
        """A cheap bench that meets every demand, or else the most from the first on.

        A search that is not exhaustive may start from the bench `hint`.
        """

    @abstractmethod
    def cheapest_of(self, replicas: frozenset[int]) -> Bench:
        """A cheap bench of some of `replicas`."""

    @cached_property
    def empty_bench(self) -> Bench:
        return self.bench_of(())

    def bench_of(self, replicas: Iterable[int]) -> Bench:
        members = frozenset(replicas)
        gaps = total(without(self.timings, members).values()).plus(self.prior)
        return self.weigh(members, self.committee.stake_of(members), gaps)

    def weigh(self, members: frozenset[int], stake: int, gaps: Gaps) -> Bench:
        cost = gaps.mean_us * markup(members, self.price, self.priced_shares)
        return Bench(cost, tuple(sorted(members)), members, stake, gaps)


def markup(members: frozenset[int], price: float, priced_shares: Sequence[float]) -> float:
    """What a bench's mean gap is multiplied by, to give its cost."""
    return 1 + price * math.sqrt(math.fsum(map(priced_shares.__getitem__, members)))


def room(committee: Committee) -> int:
    """The most stake that a quorum can do without."""
    return committee.total - committee.quorum


def total(gaps: Iterable[Gaps]) -> Gaps:
    return Gaps(*map(sum, zip(*gaps, strict=True)))


def without(timings: Mapping[Authors, Gaps], bench: frozenset[int]) -> dict[Authors, Gaps]:
    """The timings that count against nobody on `bench`."""
    return {authors: gaps for authors, gaps in timings.items() if bench.isdisjoint(authors)}
