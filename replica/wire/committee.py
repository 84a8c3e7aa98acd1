"""The committee: each replica's stake, and the thresholds and the turns that follow from it."""

import math
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, count

_MOST_TERMS = 4096  # in one cycle of the fallback
_GOLDEN_CUT = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Committee:
    """The replicas and their stakes, and the thresholds that follow from them.

    Attributes:
        n: The number of replicas. Their ids are 0 to n - 1.
        stake: Each replica's stake, divided by any common factor. So equal stakes are all 1, and
            stake then counts replicas.
    """

    n: int
    stake: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        stake = self.stake or (1,) * self.n
        factor = math.gcd(*stake)
        object.__setattr__(self, "stake", tuple(each // factor for each in stake))

    @cached_property
    def everyone(self) -> tuple[int, ...]:
        """The ids of all replicas, in order."""
        return tuple(range(self.n))

    @cached_property
    def total(self) -> int:
        """The stake of all replicas together."""
        return sum(self.stake)

    @cached_property
    def is_equal(self) -> bool:
        """Whether every replica has the same stake."""
        return self.total == self.n

    @cached_property
    def fault_budget(self) -> int:
        """The most stake that may be faulty, called F: just under a third of the total."""
        return (self.total - 1) // 3

    @cached_property
    def quorum(self) -> int:
        """The least stake such that any two sets that hold it share an honest replica.

        2F+1 is too little unless the total is 3F+1.
        """
        return (self.total + self.fault_budget) // 2 + 1

    @cached_property
    def f(self) -> int:
        """How many replicas may be faulty, even if they are the largest."""
        return bisect_right(list(accumulate(sorted(self.stake, reverse=True))), self.fault_budget)

    @cached_property
    def most_faulty(self) -> int:
        """How many replicas may be faulty if they are the smallest. With equal stakes it is `f`."""
        return bisect_right(list(accumulate(sorted(self.stake))), self.fault_budget)

    def stake_of(self, replicas: Iterable[int]) -> int:
        """The stake of `replicas` together. An id that is given twice counts twice."""
        return sum(map(self.stake.__getitem__, replicas))

    def is_quorum(self, replicas: Iterable[int]) -> bool:
        """Whether `replicas`, which must be distinct, hold the stake of a quorum."""
        return self.stake_of(replicas) >= self.quorum

    def tolerates(self, replicas: Iterable[int]) -> bool:
        """Whether all of `replicas` may be faulty at once. If not, one of them is honest."""
        return self.stake_of(replicas) <= self.fault_budget

    def fallback(self, round: int, depth: int) -> int:
        """The leader of `round` in a fixed rotation, which needs no knowledge of the chain.

        A commit takes `depth` honest leaders in a row, and this rotation soon gives them. With
        equal stakes it is the round modulo n. With unequal stakes most replicas may be faulty, so
        each leads for a term of `depth` rounds, and the terms are shared out by stake.
        """
        if self.is_equal:
            return round % self.n
        return self._terms[round // depth % len(self._terms)]

    def patience(self, depth: int) -> int:
        """The most rounds without a commit that faulty leaders can cause in the fallback."""
        return depth * (self.faulty_turns + 2)

    @cached_property
    def faulty_turns(self) -> int:
        """The most turns that faulty leaders can spoil in the fallback before a commit gets
        through.

        With equal stakes it is `f`. Otherwise it is the longest run of terms whose leaders may all
        be faulty at once.
        """
        if self.is_equal:
            return self.f
        # A run may wrap round the end of the cycle. It is shorter than a cycle, since the leaders
        # of a whole cycle hold most of the stake.
        terms, longest = self._terms * 2, 0
        for start in range(len(self._terms)):
            while self.tolerates(set(terms[start : start + longest + 1])):
                longest += 1
        return longest

    @cached_property
    def _terms(self) -> tuple[int, ...]:
        """The leader of each term in one cycle of the fallback.

        The stakes are laid end to end, and evenly spaced points on that line pick the leaders. The
        points are visited in steps of the golden ratio, which spreads each replica's terms out.
        """
        length, ends = min(self.total, _MOST_TERMS), list(accumulate(self.stake))
        step = next(s for s in count(round(length * _GOLDEN_CUT)) if math.gcd(s, length) == 1)
        points = ((2 * (i * step % length) + 1) * self.total // (2 * length) for i in range(length))
        return tuple(bisect_right(ends, point) for point in points)
