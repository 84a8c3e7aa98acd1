"""How long a round of the game takes and whose votes end it, worked out with no messages."""

import math
from collections.abc import Iterable
from random import Random
from statistics import median
from typing import NamedTuple

from testbed.scenario import Scenario

_SHORTEST_HOP_S = 1e-4  # as in the simulation
_BATCH_GRACE_TIMEOUTS = 0.1  # how long a voter waits for a missing batch before it asks
# Jitter, and the order of votes that arrive together, differ from round to round. So many versions
# of each kind of round are drawn and then reused.
_VERSION_BITS = 2
_MOST_REMEMBERED = 200_000

NOBODY: frozenset[int] = frozenset()


class Hindrance(NamedTuple):
    """What the attackers do to a round's votes."""

    uncounted: frozenset[int] = NOBODY
    """The replicas whose votes are withheld, or left out of the certificate."""
    snubbed: frozenset[int] = NOBODY
    """The replicas that are sent the proposal `snub_s` after the rest."""
    snub_s: float = 0.0
    lacking_parent: frozenset[int] = NOBODY
    """The replicas that must fetch the proposal's parent before they vote."""
    baited: bool = False
    """Whether the proposal lists a batch that only its author holds."""


class Quorum(NamedTuple):
    """The votes on a proposal, as the next leader gets them. Times count from the proposal."""

    after_s: float
    """When it can propose in turn. Infinite if the votes make no quorum."""
    signers: tuple[int, ...]
    voters: tuple[int, ...]
    """All whose votes count, including those that come after the quorum."""
    last_vote_s: float


class RoundTimes:
    """The times of a scenario's rounds. It knows delay and jitter, and not bandwidth or loss."""

    def __init__(self, scenario: Scenario) -> None:
        everyone, links = scenario.committee.everyone, scenario.links
        self.delays_s = [
            [0.0 if a == b else max(links.one_way_s(a, b), _SHORTEST_HOP_S) for b in everyone]
            for a in everyone
        ]
        """One way, from the row's replica to the column's."""
        self.hop_s = median(delay_s for row in self.delays_s for delay_s in row if delay_s)
        """A typical one-way delay."""
        self.hop_s += scenario.jitter / 2
        self._committee = scenario.committee
        self._jitter_s = scenario.jitter
        self._grace_s = _BATCH_GRACE_TIMEOUTS * scenario.timeout
        self._votes_to_all = scenario.votes == "all"
        self._seed = scenario.seed
        self._remembered: dict[tuple[int, int, Hindrance | None, int], Quorum] = {}

    def quorum(
        self, author: int, collector: int, hindrance: Hindrance | None, random: Random
    ) -> Quorum:
        """The votes that `collector` gets for a proposal by `author`."""
        version = random.getrandbits(_VERSION_BITS)
        key = (author, collector, hindrance, version)
        quorum = self._remembered.get(key)
        if quorum is None:
            if len(self._remembered) == _MOST_REMEMBERED:
                self._remembered.clear()
            # Seeded by the round's kind, so that a game does not depend on those played before.
            draws = Random(hash((self._seed, author, collector, version)))
            quorum = self._work_out(author, collector, hindrance or Hindrance(), draws)
            self._remembered[key] = quorum
        return quorum

    def _work_out(
        self, author: int, collector: int, hindrance: Hindrance, random: Random
    ) -> Quorum:
        committee, delays_s = self._committee, self.delays_s
        arrivals = []
        for voter in committee.everyone:
            at_s = self._votes_at_s(author, voter, hindrance, random) + delays_s[voter][collector]
            hops = (voter != author) + (voter != collector)
            at_s += self._jitter_s * sum(random.random() for _ in range(hops))
            tie_break = random.random()
            if voter not in hindrance.uncounted and at_s < math.inf:
                arrivals.append((at_s, tie_break, voter))
        arrivals.sort()
        voters, stake = [voter for _, _, voter in arrivals], 0
        for count, (at_s, _, voter) in enumerate(arrivals, 1):
            stake += committee.stake[voter]
            if stake >= committee.quorum:
                signers = tuple(sorted(voters[:count]))
                if collector in hindrance.snubbed:
                    sent_s = delays_s[author][collector] + hindrance.snub_s
                    fetched_s = at_s + self._fetch_s(collector, signers, random)
                    at_s = max(at_s, min(sent_s, fetched_s))
                return Quorum(at_s, signers, tuple(sorted(voters)), arrivals[-1][0])
        return Quorum(math.inf, (), (), math.inf)

    def _votes_at_s(self, author: int, voter: int, hindrance: Hindrance, random: Random) -> float:
        if voter == author:
            return 0.0
        at_s = self.delays_s[author][voter]
        if voter in hindrance.snubbed:
            at_s += hindrance.snub_s
        if voter in hindrance.lacking_parent and self._votes_to_all:
            # It has counted the parent's votes itself, and began to fetch it then.
            holders = set(self._committee.everyone) - hindrance.lacking_parent
            at_s = max(at_s, self._fetch_s(voter, holders, random))
        elif voter in hindrance.lacking_parent:
            at_s += self._round_trip_s(voter, author)
        if hindrance.baited:
            at_s += self._grace_s + self._round_trip_s(voter, author)
        return at_s

    def _fetch_s(self, replica: int, signers: Iterable[int], random: Random) -> float:
        """One that has a block's votes but not the block asks about half of the signers for it."""
        others = sorted(set(signers) - {replica})
        asked = random.sample(others, (len(others) + 1) // 2)
        return min((self._round_trip_s(replica, signer) for signer in asked), default=0.0)

    def _round_trip_s(self, a: int, b: int) -> float:
        return self.delays_s[a][b] + self.delays_s[b][a] + self._jitter_s
