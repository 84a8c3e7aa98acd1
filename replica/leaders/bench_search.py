"""Finds a cheap bench: a set of replicas to leave out, such that the rest are still a quorum.

This is the arithmetic behind Referee's rule 4. It reads no chain, and makes no rule. It is given
the times between blocks, a price for benching each replica, and *demands*: sets of replicas, of
each of which the bench should hold one. That is the hitting-set problem, which is NP-hard, so the
search is exhaustive only in a small committee.
"""

import math
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, reduce
from typing import NamedTuple

from replica.wire.committee import Committee

SEARCH_EFFORT = 2**24  # over n cubed: how many benches are weighed at once
SWAPS = 20  # times n: the steps of a second search, if the first could not weigh every bench
MOST_SWAPS = 3000  # whatever n is, since votes wait for the search
BEAM_EFFORT = 100  # over n: how many benches the search for speed follows up
SETS_OF_SUSPECTS = 3  # each may hold a third of the stake, so together they can reach all of it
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


class _Charges(NamedTuple):
    """By replica, the gaps that count against it. The searches spend their time on these lists."""

    weights: list[int]
    totals_us: list[int]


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


class Scales:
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
        self.committee = committee
        self.everyone = frozenset(committee.everyone)
        self._price, self._priced_shares = price, priced_shares
        self._savings: dict[Bench, dict[int, float]] = {}  # the searches often cross paths
        self._timings_of: list[list[tuple[Authors, int, int]]] = [[] for _ in committee.everyone]
        weights, totals_us = [0] * committee.n, [0] * committee.n
        for authors, (weight, total_us) in timings.items():
            for replica in authors:
                self._timings_of[replica].append((authors, weight, total_us))
                weights[replica] += weight
                totals_us[replica] += total_us
        # Both are by a bench's members. Its charges leave out the gaps that count against those.
        self._charges = {frozenset[int](): _Charges(weights, totals_us)}
        self._last_joiner: dict[frozenset[int], int] = {}
        # Every pool is given n gaps of the usual length, so that a few lucky ones prove little.
        # That length is today's pool's. The bench's old gaps could be made huge, to drown the rest.
        usual = total(without(timings, benched_today).values())
        usual_us = usual.total_us // max(usual.weight, 1) + 1
        prior = Gaps(ONE_GAP * committee.n, ONE_GAP * committee.n * usual_us)
        self.empty_bench = self._weigh(frozenset(), 0, total(timings.values()).plus(prior))
        self.today = self.bench_of(benched_today)

    def bench_of(self, members: Iterable[int]) -> Bench:
        return reduce(self.with_one_more, members, self.empty_bench)

    def that_fit(self, replicas: Iterable[int], bench: Bench) -> list[int]:
        """Those of `replicas` that are not on `bench`, and for which it has room."""
        stake, spare = self.committee.stake, room(self.committee) - bench.stake
        return [each for each in replicas if stake[each] <= spare and each not in bench.members]

    def savings(self, bench: Bench) -> dict[int, float]:
        """Who could join `bench` and shorten its mean gap, and by how much for their stake."""
        if bench not in self._savings:
            savings, mean_us, stake = {}, bench.gaps.mean_us, self.committee.stake
            for replica in self.that_fit(self.committee.everyone, bench):
                weight, total_us = self._gaps_without(replica, bench)
                if (saved_us := mean_us - total_us / weight) > 0:
                    savings[replica] = saved_us / stake[replica]
            self._savings[bench] = savings
        return self._savings[bench]

    def fill(self, bench: Bench, replicas: Container[int]) -> Bench:
        """Add whoever saves most for its stake, again and again. Gives the cheapest on the way."""
        cheapest = bench
        while savings := {i: saved for i, saved in self.savings(bench).items() if i in replicas}:
            bench = self.with_one_more(bench, max(savings, key=savings.__getitem__))
            cheapest = min(cheapest, bench)
        return cheapest

    def with_one_more(self, bench: Bench, replica: int) -> Bench:
        stake = bench.stake + self.committee.stake[replica]
        gaps = Gaps(*self._gaps_without(replica, bench))
        self._last_joiner[members := bench.members | {replica}] = replica
        return self._weigh(members, stake, gaps)

    @cached_property
    def suspects(self) -> set[frozenset[int]]:
        """Sets of replicas that could each account for the slow rounds, whatever the demands."""
        return {self.today.members, _slowing_the_pool(self), *_slowest_in_turn(self)}

    def _gaps_without(self, replica: int, bench: Bench) -> tuple[int, int]:
        weights, totals_us = self._charges.get(bench.members) or self._charge(bench.members)
        return bench.gaps.weight - weights[replica], bench.gaps.total_us - totals_us[replica]

    def _charge(self, members: frozenset[int]) -> _Charges:
        """Work out a bench's charges from those of the bench that it grew from."""
        joiner = self._last_joiner[members]
        before = members - {joiner}
        weights, totals_us = map(list.copy, self._charges[before])
        for authors, weight, total_us in self._timings_of[joiner]:
            if before.isdisjoint(authors):
                for replica in authors:
                    weights[replica] -= weight
                    totals_us[replica] -= total_us
        return self._charges.setdefault(members, _Charges(weights, totals_us))

    def _weigh(self, members: frozenset[int], stake: int, gaps: Gaps) -> Bench:
        share = math.fsum(map(self._priced_shares.__getitem__, members))
        cost = gaps.mean_us * (1 + self._price * math.sqrt(share))
        return Bench(cost, tuple(sorted(members)), members, stake, gaps)


def room(committee: Committee) -> int:
    """The most stake that a quorum can do without."""
    return committee.total - committee.quorum


def total(gaps: Iterable[Gaps]) -> Gaps:
    return Gaps(*map(sum, zip(*gaps, strict=True)))


def without(timings: Mapping[Authors, Gaps], bench: frozenset[int]) -> dict[Authors, Gaps]:
    """The timings that count against nobody on `bench`."""
    return {authors: gaps for authors, gaps in timings.items() if bench.isdisjoint(authors)}


def find_bench(demands: Sequence[frozenset[int]], scales: Scales, hint: frozenset[int]) -> Finding:
    """A cheap bench that meets every demand, or else the most from the first on.

    If there are too many benches to weigh, and all those weighed fail, a second search starts from
    the bench `hint`.
    """
    benches, met, is_exhaustive = _meet(demands, scales, scales.everyone)
    if not is_exhaustive and not all(met):
        can_be_benched = frozenset(scales.that_fit(scales.everyone, scales.empty_bench))
        possible = [each & can_be_benched for each in demands if each & can_be_benched]
        others, also_met, _ = _meet(demands, scales, _swap(hint, possible, scales.committee))
        if also_met > met:
            benches, met = others, also_met
    return Finding(_speed_up(benches, scales), met, is_exhaustive)


def _meet(
    demands: Sequence[frozenset[int]], scales: Scales, preferred: frozenset[int]
) -> tuple[list[Bench], tuple[bool, ...], bool]:
    """Grow benches one demand at a time, by `preferred` replicas where the demand has any.

    Gives the benches, cheapest first; which demands they meet; and whether all were weighed.
    """
    benches, met, is_exhaustive = [scales.empty_bench], [], True
    most = max(SEARCH_EFFORT // scales.committee.n**3, 1)
    for demand in demands:
        grown: dict[frozenset[int], Bench] = {}
        for bench in benches:
            if not bench.members.isdisjoint(demand):
                grown[bench.members] = bench
                continue
            for replica in scales.that_fit(demand & preferred or demand, bench):
                larger = scales.with_one_more(bench, replica)
                grown[larger.members] = larger
        met.append(bool(grown))
        benches = sorted(grown.values())[:most] or benches
        is_exhaustive &= len(grown) <= most
    return benches, tuple(met), is_exhaustive


def _swap(
    bench: frozenset[int], demands: Sequence[frozenset[int]], committee: Committee
) -> frozenset[int]:
    """The second search, which changes one bench a member at a time.

    Each step takes in a replica for an unmet demand, and makes room by letting go of those least
    needed. A demand weighs more for each step that leaves it unmet, so the search moves on.
    """
    cover = _Cover(bench, demands, committee)
    best, most_met = bench, 0
    for step in range(min(SWAPS * committee.n, MOST_SWAPS)):
        if not (unmet := sorted(cover.unmet)):
            return frozenset(cover.members)
        if unmet[0] > most_met:
            best, most_met = frozenset(cover.members), unmet[0]
        cover.raise_weights()
        joiner = max(sorted(demands[unmet[step % len(unmet)]]), key=cover.need)
        cover.move(joiner)
        while committee.stake_of(cover.members) > room(committee):
            cover.move(min(sorted(cover.members - {joiner}), key=cover.need))
    return best


def _speed_up(benches: list[Bench], scales: Scales) -> Bench:
    """The cheapest bench that can be found by adding replicas to one of `benches`.

    A beam search follows up the cheapest. But demands can put a victim on all of those, so each
    set of suspects is also tried, from the bench that has the least stake outside it.
    """
    committee = scales.committee
    found, beam, width = [], benches, max(BEAM_EFFORT // committee.n, 1)
    while beam:
        found.append(beam[0])
        steps = {  # by the bench that each leads to, which several may
            bench.members | {replica}: (bench, replica)
            for bench in beam[:width]
            for replica in scales.savings(bench)
        }
        beam = sorted(scales.with_one_more(*step) for step in steps.values())[:width]
    for members in scales.suspects:
        _, nearest = min((committee.stake_of(each.members - members), each) for each in benches)
        found.append(scales.fill(scales.fill(nearest, members), scales.everyone))
    return min(found)


def _slowest_in_turn(scales: Scales) -> Iterator[frozenset[int]]:
    """The slowest replicas, then the slowest of the rest, and so on.

    The faulty can make victims look slowest of all, and hide behind them. So those of an earlier
    set may join a later one only once the others have been tried.
    """
    untried = set(scales.everyone)
    for _ in range(SETS_OF_SUSPECTS):
        found = scales.fill(scales.empty_bench, untried)
        if not found.members:
            return
        yield (suspects := scales.fill(found, scales.everyone).members)
        untried -= suspects


def _slowing_the_pool(scales: Scales) -> frozenset[int]:
    """Suspects, beginning with those who would be benched next if today's bench took no room.

    Attackers gain from hiding only by slowing the pool, and that shows them here.
    """
    today = scales.today
    still_slow = scales.fill(today._replace(stake=0), scales.everyone).members - today.members
    if not still_slow:
        return today.members
    return scales.fill(scales.bench_of(still_slow), scales.everyone).members


class _Cover:
    """A bench that changes by one member at a time, and the weighted demands that it meets."""

    def __init__(
        self, bench: frozenset[int], demands: Sequence[frozenset[int]], committee: Committee
    ) -> None:
        self.members = set(bench)
        self.unmet: set[int] = set()  # by their places in `demands`
        self._demands, self._stake = demands, committee.stake
        self._weights = [1] * len(demands)
        self._meets = [0] * committee.n  # the weight that each replica alone does or would meet
        self._demands_of: list[list[int]] = [[] for _ in committee.everyone]
        for index, demand in enumerate(demands):
            self._count(index, 1)
            for replica in demand:
                self._demands_of[replica].append(index)

    def need(self, replica: int) -> float:
        return self._meets[replica] / self._stake[replica]

    def raise_weights(self) -> None:
        for index in self.unmet:
            self._weights[index] += 1
            for replica in self._demands[index]:
                self._meets[replica] += 1

    def move(self, replica: int) -> None:
        """Put it on the bench, or take it off."""
        for index in self._demands_of[replica]:
            self._count(index, -self._weights[index])
        self.members ^= {replica}
        for index in self._demands_of[replica]:
            self._count(index, self._weights[index])

    def _count(self, index: int, weight: int) -> None:
        demand = self._demands[index]
        if benched := demand & self.members:
            self.unmet.discard(index)
        else:
            self.unmet.add(index)
        if len(benched) < 2:
            for replica in benched or demand:
                self._meets[replica] += weight
