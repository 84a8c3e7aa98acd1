"""The search that weighs every bench, so that no timings can mislead it."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, lru_cache
from itertools import combinations
from operator import itemgetter

from replica.leaders.bench_search.scales import Authors, Bench, Finding, Gaps, Scales, room
from replica.wire.committee import Committee

_Picker = Callable[[Sequence[int]], tuple[int, ...]]


class ExhaustiveScales(Scales):
    """For a small committee."""

    most_authors = 3

    def find_bench(self, demands: Sequence[frozenset[int]], hint: frozenset[int]) -> Finding:
        benches, met = list(_every_bench(self.committee)), []
        for demand in demands:
            meeting = [each for each in benches if not each.isdisjoint(demand)]
            met.append(bool(meeting))
            benches = meeting or benches
        return Finding(self._cheapest(benches), tuple(met), is_exhaustive=True)

    def cheapest_of(self, replicas: frozenset[int]) -> Bench:
        return self._cheapest(filter(replicas.issuperset, _every_bench(self.committee)))

    def _cheapest(self, benches: Iterable[frozenset[int]]) -> Bench:
        pickers, (weights, totals_us) = _every_bench(self.committee), self._columns

        def gaps(members: frozenset[int]) -> tuple[int, int]:
            return sum(pickers[members](weights)), sum(pickers[members](totals_us))

        def cost(members: frozenset[int]) -> float:
            weight, total_us = gaps(members)
            return self.cost(members, total_us / weight)

        members = min(benches, key=cost)
        return self.weigh(members, self.committee.stake_of(members), Gaps(*gaps(members)))

    @cached_property
    def _columns(self) -> list[tuple[int, ...]]:
        """The weights and the totals, in the order of `_all_authors`."""
        timings, none = {**self.timings, Authors(): self.prior}, Gaps()
        in_order = [timings.get(authors, none) for authors in _all_authors(self.committee.n)]
        return list(zip(*in_order, strict=True))


@lru_cache(maxsize=16)
def _all_authors(n: int) -> list[Authors]:
    """Every set against which a gap may count. The prior counts against the empty one."""
    sizes = range(ExhaustiveScales.most_authors + 1)
    return [Authors(ids) for size in sizes for ids in combinations(range(n), size)]


@lru_cache(maxsize=4)
def _every_bench(committee: Committee) -> dict[frozenset[int], _Picker]:
    """Each bench in the order of its ids, with what picks its gaps out of a column."""
    everyone, all_authors = committee.everyone, _all_authors(committee.n)
    subsets = sorted(ids for size in everyone for ids in combinations(everyone, size))
    benches = (frozenset(ids) for ids in subsets if committee.stake_of(ids) <= room(committee))
    return {
        bench: itemgetter(*(i for i, each in enumerate(all_authors) if bench.isdisjoint(each)))
        for bench in benches
    }
