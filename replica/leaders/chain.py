"""The read-only view of a chain that a leader policy sees."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import accumulate, islice
from typing import Any

from blake3 import blake3

from replica.leaders.folded_states import FoldedStates, Folding
from replica.leaders.guarded_states import GuardedStates
from replica.leaders.link import GENESIS, Link
from replica.wire.committee import Committee

__all__ = ["GENESIS", "Chain", "Link"]

# Chains share their committee, so that its thresholds and turns are worked out only once.
_shared_committee = lru_cache(maxsize=16)(Committee)


@dataclass(frozen=True)
class _LatestAuthors:
    """A fold whose state is the distinct authors so far, latest first."""

    def initial_state(self, committee: Committee) -> tuple[int, ...]:
        return ()

    def fold(self, state: tuple[int, ...], block: Link) -> tuple[int, ...]:
        return tuple(dict.fromkeys((block.author, *state)))


@dataclass(frozen=True, slots=True)
class Chain:
    """All that a policy may know when it names a leader: the run's constants, and the blocks.

    Attributes:
        n: The number of replicas. Their ids are 0 to n-1.
        f: How many replicas may be faulty, whichever they are.
        seed: The run's seed, from which the draws follow.
        depth: The rounds from a block's proposal to the first election that can see it committed:
            1 under `basic`, and 3 or 4 in a chained protocol.
        head: The block that the proposal will extend. Under `basic`, the commit head.
        commit_head: The latest block that `head` and its ancestors show to be committed.
        endorsers: The replicas whose votes form the latest certificate on the chain, in rising
            order. It is empty at the start.
        stake: Each replica's stake, as whole numbers with no common factor. Equal stakes are 1.
        committee: The thresholds that follow from the stake.
        fork_depth: How many certified blocks a leader can abandon at once and still get honest
            votes: 2 under `three-chain`, and otherwise 0.
    """

    n: int
    f: int
    seed: int
    depth: int
    head: Link
    commit_head: Link
    endorsers: tuple[int, ...]
    stake: tuple[int, ...] = ()
    _states: FoldedStates = field(default_factory=GuardedStates, repr=False, compare=False)
    committee: Committee = field(init=False, repr=False, compare=False)
    fork_depth: int = field(default=0, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "committee", _shared_committee(self.n, tuple(self.stake)))
        object.__setattr__(self, "stake", self.committee.stake)

    def blocks(self) -> Iterator[Link]:
        """Yield `head` and its ancestors, newest first."""
        return self.head.ancestry()

    def committed(self) -> Iterator[Link]:
        """Yield `commit_head` and its ancestors, newest first."""
        return self.commit_head.ancestry()

    def authors(self, block: Link | None = None) -> Iterator[int]:
        """Yield the distinct authors from `block`, or else from `head`, back: latest first."""
        block = block or self.head
        # A short walk is nearly always enough, and spares a restart the reading of the whole chain.
        seen: set[int] = set()
        for link in islice(block.ancestry(), 4 * self.n):
            if link.author not in seen:
                seen.add(link.author)
                yield link.author
        yield from self.state(_LatestAuthors(), block)[len(seen) :]

    def state(self, policy: Folding, block: Link | None = None) -> Any:
        """Give what `policy.fold` makes of the chain up to `block`, or else up to `head`."""
        return self._states.after(block or self.head, policy, self.committee)

    def fallback(self, round: int) -> int:
        """Name a leader without looking at any block, in an order that soon leads to a commit.

        With equal stakes it is `round` mod n. Otherwise terms of `depth` rounds go by stake.
        """
        return self.committee.fallback(round, self.depth)

    def is_stalled(self, round: int) -> bool:
        """Tell whether more rounds have passed without a commit than `fallback` could need.

        A policy that learns only from commits should then take the fallback, or it may never
        learn anything again.
        """
        return round - self.commit_head.round > self.committee.patience(self.depth)

    def is_current(self, round: int) -> bool:
        """Tell whether the chain has just committed the latest block that `round` could see.

        That is the block of round `round - depth`. If so, `endorsers` is fresh news of who is up.
        """
        return (
            bool(self.endorsers)
            and self.head.round == round - 1
            and self.commit_head.round == round - self.depth
        )

    def pick(self, candidates: Iterable[int], round: int) -> int:
        """Draw one of `candidates`, each as likely as the next.

        The draw is a hash of the seed and the round, so every replica makes the same one, and no
        leader can steer it. The order of `candidates` does not matter.
        """
        ordered = sorted(candidates)
        return ordered[self._draw(round, len(ordered))]

    def pick_by_stake(self, candidates: Iterable[int], round: int) -> int:
        """Draw like `pick`, in proportion to stake. With equal stakes it is the same draw."""
        if self.committee.is_equal:
            return self.pick(candidates, round)
        ordered = sorted(candidates)
        totals = list(accumulate(map(self.stake.__getitem__, ordered), initial=0))
        return ordered[bisect_right(totals, self._draw(round, totals[-1])) - 1]

    def pick_weighted(self, weights: Sequence[float] | Mapping[int, float], round: int) -> int:
        """Draw like `pick`, with replica i drawn in proportion to `weights[i]`.

        Give a number for each replica, or a dict by id in which a missing replica weighs 0.
        """
        if isinstance(weights, Mapping):
            weights = list((dict.fromkeys(range(self.n), 0) | dict(weights)).values())
        if len(weights) != self.n or not all(0 <= weight < math.inf for weight in weights):
            raise ValueError(f"each of the {self.n} replicas needs a finite weight of 0 or more")
        # The weights are scaled to whole numbers, so that no rounding can change the draw.
        ratios = [float(weight).as_integer_ratio() for weight in weights]
        scale = max(denominator for _, denominator in ratios)
        totals = list(accumulate(above * (scale // below) for above, below in ratios))
        return bisect_right(totals, self._draw(round, totals[-1]))

    def _draw(self, round: int, below: int) -> int:
        """Give a number from 0 to `below` - 1 that depends only on the seed and the round."""
        if below <= 0:
            raise ValueError("there is no candidate to pick")
        return _hashed(self.seed, round, max(32, below.bit_length() // 8 + 16)) % below


@lru_cache(maxsize=8192)  # a round is asked about on each of its forks, and by each replica
def _hashed(seed: int, round: int, size_bytes: int) -> int:
    return int.from_bytes(blake3(f"leader {seed} {round}".encode()).digest(size_bytes))
