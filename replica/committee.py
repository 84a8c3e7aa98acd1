"""The size of the committee, and the thresholds that follow from it."""

from dataclasses import dataclass
from functools import cached_property


@dataclass(frozen=True)
class Committee:
    n: int

    @cached_property
    def f(self) -> int:
        """How many faulty replicas are tolerated."""
        return (self.n - 1) // 3

    @cached_property
    def quorum(self) -> int:
        """The fewest signers such that any two sets share an honest one.

        2f+1 is too few unless n = 3f+1.
        """
        return (self.n + self.f) // 2 + 1

    @cached_property
    def everyone(self) -> tuple[int, ...]:
        return tuple(range(self.n))
