"""The search that weighs every bench, so that no timings can mislead it.

To add up each bench's gaps afresh would be slow. They follow by inclusion and exclusion: take all
the gaps, less those against each member, plus those against each pair of members, and so on.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import combinations
from operator import itemgetter

from replica.leaders.bench_search.scales import Authors, Bench, Finding, Gaps, Scales, markup, room
from replica.wire.committee import Committee

_Members = frozenset[int]
_Picker = Callable[[Sequence[int]], tuple[int, ...]]

_PAST_ANY_WEIGHT = 2**48  # so a total times this, plus a weight, adds up both at once


class ExhaustiveScales(Scales):
    """For a small committee."""

    def find_bench(self, demands: Sequence[frozenset[int]], hint: frozenset[int]) -> Finding:
        benches, met = _every_bench(self.committee), []
        for demand in demands:
            meeting = [each for each in benches if not each.isdisjoint(demand)]
            met.append(bool(meeting))
            benches = meeting or benches
        return Finding(self._cheapest(benches), tuple(met), is_exhaustive=True)

    def cheapest_of(self, replicas: frozenset[int]) -> Bench:
        return self._cheapest(filter(replicas.issuperset, _every_bench(self.committee)))

    def _cheapest(self, benches: Iterable[_Members]) -> Bench:
        terms_of, terms = self._index.terms_of, self._terms
        markups = _markups(self.committee, self.price, tuple(self.priced_shares))

        def cost(members: _Members) -> float:
            total_us, weight = divmod(sum(terms_of[members](terms)), _PAST_ANY_WEIGHT)
            return total_us / weight * markups[members]

        members = min(benches, key=cost)
        total_us, weight = divmod(sum(terms_of[members](terms)), _PAST_ANY_WEIGHT)
        return self.weigh(members, self.committee.stake_of(members), Gaps(weight, total_us))

    @cached_property
    def _index(self) -> "_Index":
        return _index_for(self.committee, most_authors=max(map(len, self.timings), default=0))

    @cached_property
    def _terms(self) -> list[int]:
        """For each set of authors, the gaps against all of them, with the sign of its size."""
        places, terms = self._index.places_within, [0] * self._index.size
        for authors, (weight, total_us) in (*self.timings.items(), (Authors(), self.prior)):
            both, (added, taken_off) = total_us * _PAST_ANY_WEIGHT + weight, places[authors]
            for place in added:
                terms[place] += both
            for place in taken_off:
                terms[place] -= both
        return terms


class _Index:
    """Gives each set of up to `most_authors` replicas a place in a list of terms."""

    def __init__(self, committee: Committee, most_authors: int) -> None:
        place = {each: i for i, each in enumerate(_subsets(committee.everyone, most_authors), 1)}
        self.size = len(place) + 1  # place 0 holds zero, since a getter of one item gives no tuple
        self.places_within = {
            authors: [
                [place[each] for each in _subsets(authors, most_authors) if len(each) % 2 == parity]
                for parity in (0, 1)
            ]
            for authors in place
        }
        """For each set, the places of its subsets of an even size, and of an odd size."""
        self.terms_of: dict[_Members, _Picker] = {
            bench: itemgetter(0, *map(place.__getitem__, _subsets(bench, most_authors)))
            for bench in _every_bench(committee)
        }


_index_for = lru_cache(maxsize=16)(_Index)


def _subsets(replicas: Iterable[int], most: int) -> Iterator[_Members]:
    ids = sorted(replicas)
    return (frozenset(each) for size in range(most + 1) for each in combinations(ids, size))


@lru_cache(maxsize=4)
def _every_bench(committee: Committee) -> list[_Members]:
    """In the order of their ids, which breaks ties."""
    subsets = sorted(_subsets(committee.everyone, committee.n), key=sorted)
    return [each for each in subsets if committee.stake_of(each) <= room(committee)]


@lru_cache(maxsize=8)
def _markups(
    committee: Committee, price: float, shares: tuple[float, ...]
) -> dict[_Members, float]:
    """Prices change far more seldom than gaps do."""
    return {each: markup(each, price, shares) for each in _every_bench(committee)}
