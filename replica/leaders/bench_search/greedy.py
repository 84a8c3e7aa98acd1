"""The search that grows benches one member at a time, since there are too many to weigh."""

from collections.abc import Container, Iterable, Iterator, Sequence
from functools import cached_property

from replica.leaders.bench_search.scales import Bench, Finding, Gaps, Scales, room
from replica.wire.committee import Committee

SEARCH_EFFORT = 2**24  # over n cubed: how many benches are weighed at once
SWAPS = 20  # times n: the steps of a second search, if the first could not weigh every bench
MOST_SWAPS = 3000  # whatever n is, since votes wait for the search
BEAM_EFFORT = 100  # over n: how many benches the search for speed follows up
SETS_OF_SUSPECTS = 3  # each may hold a third of the stake, so together they can reach all of it


class GreedyScales(Scales):
    """For a large committee."""

    def find_bench(self, demands: Sequence[frozenset[int]], hint: frozenset[int]) -> Finding:
        """If all the benches that are weighed fail, a second search starts from `hint`."""
        benches, met, is_exhaustive = _meet(demands, self, self.everyone)
        if not is_exhaustive and not all(met):
            can_be_benched = frozenset(self.that_fit(self.everyone, self.empty_bench))
            possible = [each & can_be_benched for each in demands if each & can_be_benched]
            others, also_met, _ = _meet(demands, self, _swap(hint, possible, self.committee))
            if also_met > met:
                benches, met = others, also_met
        return Finding(_speed_up(benches, self), met, is_exhaustive)

    def cheapest_of(self, replicas: frozenset[int]) -> Bench:
        return self.fill(self.empty_bench, replicas)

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
        return self.weigh(bench.members | {replica}, stake, gaps)

    @cached_property
    def suspects(self) -> set[frozenset[int]]:
        """Sets of replicas that could each account for the slow rounds, whatever the demands."""
        return {self.today.members, _slowing_the_pool(self), *_slowest_in_turn(self)}

    @cached_property
    def _savings(self) -> dict[Bench, dict[int, float]]:
        """Those worked out so far, since the searches often cross paths."""
        return {}

    @cached_property
    def _by_replica(self) -> tuple[list[int], list[int], list[dict[int, Gaps]]]:
        """The weight and the total of each one's gaps, and its gaps by their other author."""
        n = self.committee.n
        weights, totals_us, shared = [0] * n, [0] * n, [dict[int, Gaps]() for _ in range(n)]
        for authors, gaps in self.timings.items():
            one, other = min(authors), max(authors)
            shared[one][other] = shared[other][one] = gaps
            for replica in authors:
                weights[replica] += gaps.weight
                totals_us[replica] += gaps.total_us
        return weights, totals_us, shared

    def _gaps_without(self, replica: int, bench: Bench) -> tuple[int, int]:
        """This is a plain tuple and not `Gaps`, since the searches spend their time here."""
        weights, totals_us, all_shared = self._by_replica
        weight = bench.gaps.weight - weights[replica]
        total_us = bench.gaps.total_us - totals_us[replica]
        shared = all_shared[replica]
        for member in shared.keys() & bench.members:  # these gaps are gone already
            weight, total_us = weight + shared[member].weight, total_us + shared[member].total_us
        return weight, total_us


def _meet(
    demands: Sequence[frozenset[int]], scales: GreedyScales, preferred: frozenset[int]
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


def _speed_up(benches: list[Bench], scales: GreedyScales) -> Bench:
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


def _slowest_in_turn(scales: GreedyScales) -> Iterator[frozenset[int]]:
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


def _slowing_the_pool(scales: GreedyScales) -> frozenset[int]:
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
