"""The game of rounds: a chained protocol under a plan of attack, with no messages.

The policy names each leader, through the interface that replicas use. A round then ends with a
certified block, after the time that its votes take, or else with a timeout. The game is only a
guide for the search, and no figure is reported from it. tests/campaigns/test_game.py holds it to
the simulation.
"""

import math
from collections.abc import Callable
from copy import copy
from functools import partial
from random import Random
from typing import NamedTuple

from replica.byzantine.dating import best_dated, date_s
from replica.byzantine.plan_language import Plan
from replica.byzantine.stance import Stance, Stances
from replica.consensus.backoff import Backoff
from replica.consensus.election import Election
from replica.leaders import Policy
from replica.leaders.chain import GENESIS, Link
from replica.step import Context
from replica.store.memory import MemoryStore
from replica.wire.failures import PluginError
from replica.wire.keys import Tags
from replica.wire.signing import Verifier
from testbed.campaigns.attack.round_times import NOBODY, Hindrance, Quorum, RoundTimes
from testbed.scenario import Scenario
from testbed.scenario.settings import make_config, make_policy

_SHORTEST_DOUBT_TIMEOUTS, _LONGEST_DOUBT_TIMEOUTS = 2, 256
_MANY_FORKS = Plan.parse("20 rounds steer and late 0.2 before honest; 10 rounds discard")
_ROUNDS_TO_TRUST = 400
_STEERING_TRIES, _STEERING_PROBES = 10, 3
_STEERING_WAIT_TIMEOUTS = 0.2


class Played(NamedTuple):
    """What was committed in a part of a game."""

    rounds: int
    seconds: float
    blocks: int
    honest_blocks: int

    def followed_by(self, later: "Played") -> "Played":
        """The two parts as one."""
        return Played(
            self.rounds + later.rounds,
            self.seconds + later.seconds,
            self.blocks + later.blocks,
            self.honest_blocks + later.honest_blocks,
        )


class Board:
    """What all games on one scenario share: its policy, its protocol and its network."""

    def __init__(self, scenario: Scenario, *, trusted: bool = False) -> None:
        self.scenario = scenario
        self.trusted = trusted
        """Whether the policy is spared the copying of its states, which takes most of the time."""
        self.policy = make_policy(scenario)
        self.times = RoundTimes(scenario)
        verifier = Verifier(scenario.committee, Tags(scenario.n, scenario.seed))
        self.context = Context(0, make_config(scenario), verifier, MemoryStore())
        # A leader with nothing to order waits, which matters only if batches are rarer than that.
        is_idle = scenario.rate * scenario.idle_wait < 1
        self.idle_s = scenario.idle_wait if is_idle else 0.0


class Game:
    """One play of a plan against the board's policy, or else against `policy`."""

    def __init__(
        self, board: Board, attackers: tuple[int, ...], plan: Plan, policy: Policy | None = None
    ) -> None:
        scenario, policy = board.scenario, board.policy if policy is None else policy
        self._committee, self._protocol = scenario.committee, scenario.rules
        self._times, self._idle_s = board.times, board.idle_s
        self._votes_to_all = scenario.votes == "all"
        self._base_timeout_s = scenario.timeout
        self._context = copy(board.context)  # in which the replicas' own back-off sets the timeout
        self._backoff = Backoff(self._context)
        self._election = Election(
            policy, scenario.committee, scenario.rules, scenario.seed, trusted=board.trusted
        )
        self._attackers = attackers
        self._stances = Stances(plan, scenario.committee, attackers)
        self._random = Random(scenario.seed)
        self._doubts = dict.fromkeys(attackers, (0.0, 0.0))  # each one's end and length
        self._lacking_head = NOBODY  # the replicas from which the head was hidden
        self._head, self._signers = GENESIS, tuple[int, ...]()  # the highest certified block
        self._leader = self._election.choose(1, GENESIS).leader
        # With votes to the next leader, only it knows that the round before has ended. The others'
        # timers for that round then run on until this time. It is None if all know.
        self._old_timers_end_s: float | None = None
        self.round = 1
        """The round to be played next."""
        self.now_s = 0.0
        """When its leader can propose."""
        self.commit_head = GENESIS
        """The latest committed block."""

    def play(self, until_s: float = math.inf, rounds: float = math.inf) -> Played:
        """Play on until that time, or for so many rounds, whichever comes first."""
        first_round, began_s, height = self.round, self.now_s, self.commit_head.height
        while self.now_s < until_s and self.round < first_round + rounds:
            self._play_round()
        link, honest = self.commit_head, 0
        while link.height > height and link.parent:
            honest += link.author not in self._attackers
            link = link.parent
        blocks = self.commit_head.height - height
        return Played(self.round - first_round, self.now_s - began_s, blocks, honest)

    @property
    def honest_leaders(self) -> int:
        """How many honest replicas made the last n proposals."""
        return self._stances.at(self.round).honest_leaders()

    def _play_round(self) -> None:
        stance, sent_s = self._stances.at(self.round), self.now_s + self._idle_s
        if self._leader in self._attackers and stance.moves:
            self._lead_as_attacker(stance, sent_s)
        else:
            timers_start_s = self._timers_start_s(sent_s)
            block = self._block(self._head, self._signers, sent_s)
            self._vote_on(block, stance, sent_s, timers_start_s)

    def _timers_start_s(self, sent_s: float) -> float:
        """When the voters enter the round: on its proposal, or on the end of the round before."""
        if self._old_timers_end_s is None:
            return self.now_s
        return min(sent_s, self._old_timers_end_s) + self._times.hop_s

    def _lead_as_attacker(self, stance: Stance, sent_s: float) -> None:
        head, signers, leader = self._head, self._signers, self._leader
        following = partial(self._foresee, self.round, head, signers)
        amount = partial(stance.amount, attacker=leader, previous=head.author, following=following)
        sent_s += math.inf if amount("silent") else amount("late") * self._context.timeout_s
        timers_start_s = self._timers_start_s(sent_s)
        if self._loses_the_lead(sent_s):
            return
        if sent_s == math.inf:
            self._time_out(timers_start_s)
            return
        if head.round == self.round - 1 and (depth := int(amount("fork"))):
            head, signers = self._fork_point(depth)
        block = self._block(head, signers, date_s(amount, sent_s, head.proposed_at_s))
        if ahead_s := amount("grind"):
            n = self._committee.n
            block = best_dated(block, sent_s + ahead_s, self._election, self._attackers, n)
        snub_s = math.inf if amount("hide") else amount("snub") * self._context.timeout_s
        self._vote_on(block, stance, sent_s, timers_start_s, snub_s)

    def _loses_the_lead(self, sent_s: float) -> bool:
        """Give the round to another leader, if the attacker keeps its certificate for too long.

        The others then time out of the round before, and elect a leader without its block.
        """
        head, end_s = self._head, self._old_timers_end_s
        if end_s is None or sent_s <= end_s or head.parent is None:
            return False
        self._count_failure()
        rival = self._election.choose(self.round, head.parent).leader
        if rival == self._leader:
            return False
        self._head, self._signers, self._leader = head.parent, head.parent_endorsers, rival
        self.now_s, self._old_timers_end_s = end_s + self._times.hop_s, None
        return True

    def _fork_point(self, depth: int) -> tuple[Link, tuple[int, ...]]:
        """The older block that the leader builds on, and its signers, if it may lead there."""
        base, signers = self._head, self._signers
        for _ in range(depth):
            if base.parent is None or base.author in self._attackers:
                break
            base, signers = base.parent, base.parent_endorsers
        if self._election.choose(self.round, base).leader == self._leader:
            return base, signers
        return self._head, self._signers

    def _block(self, parent: Link, signers: tuple[int, ...], dated_s: float) -> Link:
        round, skipped = self.round, tuple[int, ...]()
        if parent.round + 1 < round:
            skipped = self._election.skipped_leaders(round, parent, signers)
        dated_s = max(dated_s, parent.proposed_at_s)
        return Link(parent.height + 1, round, self._leader, signers, skipped, parent, dated_s)

    def _foresee(self, round: int, parent: Link, signers: tuple[int, ...]) -> int:
        """Who leads after `round`, if that round's block is built on `parent` now."""
        election = self._election
        author = election.choose(round, parent).leader
        skipped = election.skipped_leaders(round, parent, signers)
        dated_s = max(self.now_s, parent.proposed_at_s)
        block = Link(parent.height + 1, round, author, signers, skipped, parent, dated_s)
        return election.choose(round + 1, block).leader

    def _vote_on(
        self, block: Link, stance: Stance, sent_s: float, timers_start_s: float, snub_s: float = 0.0
    ) -> None:
        """Certify `block` and go on to the next round, or else time out."""
        round, author = block.round, block.author
        self._stances.saw_proposal(round, author)
        collector = self._election.choose(round + 1, block).leader
        hindrance = None
        if snub_s or self._lacking_head or "abstain" in stance.moves or "bait" in stance.moves:
            hindrance = self._hindrance(stance, author, collector, snub_s)
        if collector in self._attackers:
            quorum = self._collect_as_attacker(block, collector, hindrance)
        else:
            quorum = self._times.quorum(author, collector, hindrance, self._random)
        timers_end_s = timers_start_s + self._context.timeout_s
        is_safe = block.parent is self._head or self._protocol.fork_depth > 0
        if not is_safe or sent_s + quorum.after_s > timers_end_s + self._times.hop_s:
            self._time_out(timers_start_s)
            return
        self._head, self._signers, self._leader = block, quorum.signers, collector
        self._lacking_head = stance.victims if snub_s == math.inf else NOBODY
        self._old_timers_end_s = None if self._votes_to_all else timers_end_s
        self._backoff.on_good_round(sent_s + quorum.after_s - self.now_s)
        self.round, self.now_s = round + 1, sent_s + quorum.after_s
        if committed := self._protocol.committed_by(block):
            self._commit(committed)

    def _commit(self, block: Link) -> None:
        link = block
        while link.parent and link.height > self.commit_head.height:
            self._backoff.on_commit(link.author)
            link = link.parent
        self.commit_head = block

    def _count_failure(self) -> None:
        """Every replica is up in the game, so each round that times out counts."""
        self._backoff.on_failed_round(())

    def _time_out(self, timers_start_s: float) -> None:
        self.now_s = timers_start_s + self._context.timeout_s + self._times.hop_s
        self._count_failure()
        self.round += 1
        self._leader = self._election.choose(self.round, self._head).leader
        self._lacking_head, self._old_timers_end_s = NOBODY, None

    def _hindrance(self, stance: Stance, author: int, collector: int, snub_s: float) -> Hindrance:
        def following() -> int:
            return collector

        abstaining = NOBODY
        if "abstain" in stance.moves:
            abstaining = frozenset(
                [i for i in self._attackers if stance.amount("abstain", i, author, following)]
            )
        baited = "bait" in stance.moves and self._baits(stance, author, following)
        snubbed = stance.victims if snub_s else NOBODY
        return Hindrance(abstaining, snubbed, snub_s, self._lacking_head, baited)

    def _baits(self, stance: Stance, author: int, following: Callable[[], int]) -> bool:
        """Whether an attacker baits this round. It is then in doubt, for longer each time."""
        baiter, timeout_s = stance.baiter(self.round), self._base_timeout_s
        until_s, last_s = self._doubts[baiter]
        if self.now_s < until_s or author in self._attackers:
            return False
        if not stance.amount("bait", baiter, author, following):
            return False
        step_s = _SHORTEST_DOUBT_TIMEOUTS * timeout_s
        length_s = min(max(2 * last_s, step_s), _LONGEST_DOUBT_TIMEOUTS * timeout_s)
        until_s = math.ceil((self.now_s + length_s) / step_s) * step_s
        self._doubts[baiter] = (until_s, until_s - self.now_s)
        return True

    def _collect_as_attacker(
        self, block: Link, collector: int, hindrance: Hindrance | None
    ) -> Quorum:
        """The votes that the next leader lets count, if it is an attacker."""
        stance = self._stances.at(block.round + 1)
        following = partial(self._foresee, block.round + 1, block, block.parent_endorsers)

        def makes(action: str) -> bool:
            return action in stance.moves and bool(
                stance.amount(action, collector, block.author, following)
            )

        if not self._votes_to_all and makes("discard"):
            return Quorum(math.inf, (), (), math.inf)
        if makes("omit"):
            hindrance = hindrance or Hindrance()
            hindrance = hindrance._replace(uncounted=hindrance.uncounted | stance.victims)
        quorum = self._times.quorum(block.author, collector, hindrance, self._random)
        return self._steered(block, quorum) if quorum.signers and makes("steer") else quorum

    def _steered(self, block: Link, first: Quorum) -> Quorum:
        """The first quorum if it elects an attacker, or else another among all of the votes."""
        committee, voters = self._committee, first.voters
        elected = {self._foresee(block.round + 1, block, first.signers)}
        if not elected.isdisjoint(self._attackers):
            return first
        waited = first._replace(after_s=max(first.after_s, first.last_vote_s))
        for tries in range(_STEERING_TRIES if voters != first.signers else 0):
            if tries == _STEERING_PROBES and len(elected) == 1:
                break  # the signers seem to make no difference
            chosen = self._random.sample(voters, len(voters))
            while committee.is_quorum(chosen[:-1]):
                chosen.pop()
            signers = tuple(sorted(chosen))
            elected.add(self._foresee(block.round + 1, block, signers))
            if not elected.isdisjoint(self._attackers):
                return waited._replace(signers=signers)
        if len(voters) < committee.n:  # it cannot know that no more will come
            return first._replace(
                after_s=first.after_s + _STEERING_WAIT_TIMEOUTS * self._context.timeout_s
            )
        return waited


def can_be_trusted(scenario: Scenario, attackers: tuple[int, ...]) -> bool:
    """Whether the policy elects the same leaders if it is handed its states and not copies of them.

    The test is a game with many forks. A policy that passes it wrongly can only mislead the game,
    since the simulation always hands out copies.
    """

    def authors(*, trusted: bool) -> list[int]:
        game = Game(Board(scenario, trusted=trusted), attackers, _MANY_FORKS)
        game.play(rounds=_ROUNDS_TO_TRUST)
        return [link.author for link in game.commit_head.ancestry()]

    with_copies = authors(trusted=False)
    try:
        return authors(trusted=True) == with_copies
    except PluginError:
        return False
