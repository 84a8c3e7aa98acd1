"""Asks the leader policy who leads a round, and holds it to a sensible answer."""

from functools import lru_cache
from numbers import Integral
from typing import get_args

from replica.leaders import Choice, Policy
from replica.leaders.chain import Chain, Link
from replica.leaders.folded_states import FoldedStates
from replica.leaders.guarded_states import GuardedStates
from replica.leaders.scripted import Scripted
from replica.protocols import Protocol
from replica.wire.committee import Committee
from replica.wire.failures import PluginError, Refusal, where_defined
from replica.wire.messages import Block, ElectedBy

SKIPPED_LEADERS_RECORDED = 10
_CHOICES_REMEMBERED = 512
_WAYS_TO_BE_ELECTED = get_args(ElectedBy)


class Election:
    """Names the leader of any round, on any fork.

    Its methods take `head`, the block on which the election is held, and `decided`. Under `basic`
    that is the endorsers of `head`. A chained protocol reads the endorsers from `head` itself, and
    ignores `decided`.

    A user's policy is handed copies of its states, unless it is `trusted` never to change one.
    """

    def __init__(
        self,
        policy: Policy,
        committee: Committee,
        protocol: Protocol,
        seed: int,
        *,
        trusted: bool = False,
    ) -> None:
        self._leader = policy.leader
        self._script = policy.leaders if isinstance(policy, Scripted) else {}
        self._policy = policy.otherwise if isinstance(policy, Scripted) else policy
        self._committee = committee
        self._protocol = protocol
        self._seed = seed
        self._is_built_in = type(self._policy).__module__.startswith("replica.leaders.")
        self._states = FoldedStates() if self._is_built_in or trusted else GuardedStates()
        self._remembered = lru_cache(_CHOICES_REMEMBERED)(self._elect)

    @property
    def is_shareable(self) -> bool:
        """Whether replicas may use one election. It would hide that a user's policy is impure."""
        return self._is_built_in

    def choose(self, round: int, head: Link, decided: tuple[int, ...] = ()) -> Choice:
        """Name the leader of `round`. Raises `PluginError` if the policy fails."""
        return self._remembered(round, head, () if self._protocol.chained else decided)

    def reason(self, round: int, head: Link, decided: tuple[int, ...] = ()) -> str | None:
        """Give the policy's reason for what `choose` answers, or None if it has none to give.

        A reason is an extra, so an `explain` that fails or returns no text counts as none.
        """
        if round in self._script:
            return f"The scenario's script gives this round to {self._script[round]}."
        if not _explains_its_own_rule(type(self._policy)):
            return None
        try:
            reason = self._policy.explain(round, self._chain(head, decided))
        except (Exception, SystemExit):
            return None
        return reason if isinstance(reason, str) and reason.strip() else None

    def skipped_leaders(self, round: int, head: Link, decided: tuple[int, ...]) -> tuple[int, ...]:
        """Name the leaders of the last few rounds between `head` and `round`, oldest first."""
        first = max(head.round + 1, round - SKIPPED_LEADERS_RECORDED)
        return tuple(self.choose(r, head, decided).leader for r in range(first, round))

    def check_skipped_leaders(self, block: Block, parent: Link) -> None:
        """Refuse a block that blames the wrong leaders for the rounds before it.

        Policies trust `skipped_leaders`, so a false list could ruin any replica's reputation.
        """
        expected = self.skipped_leaders(block.round, parent, block.certificate.signers)
        if block.skipped_leaders != expected:
            raise Refusal("bad_block")

    def _chain(self, head: Link, decided: tuple[int, ...]) -> Chain:
        committee, protocol = self._committee, self._protocol
        return Chain(
            committee.n,
            committee.f,
            self._seed,
            protocol.depth,
            head,
            protocol.commit_head(head),
            head.parent_endorsers if protocol.chained else decided,
            committee.stake,
            self._states,
            fork_depth=protocol.fork_depth,
        )

    def _elect(self, round: int, head: Link, decided: tuple[int, ...]) -> Choice:
        answer, n = self._ask(round, self._chain(head, decided)), self._committee.n
        leader, elected_by = answer if isinstance(answer, Choice) else Choice(answer, "schedule")
        if not _is_replica(leader, n) or elected_by not in _WAYS_TO_BE_ELECTED:
            raise PluginError(
                f"{self._culprit(round)} returned {answer!r}{where_defined(self._policy.leader)}; "
                f"it must return a replica id from 0 to {n - 1}, or a Choice of one and "
                f"'reputation', 'fallback' or 'schedule'{self._states.hint}"
            )
        return Choice(int(leader), elected_by)

    def _ask(self, round: int, chain: Chain) -> int | Choice:
        self._states.hint = ""
        try:
            return self._leader(round, chain)
        except PluginError:  # it already names `fold` or `initial_state`
            raise
        except (Exception, SystemExit) as error:
            culprit, hint = self._culprit(round), self._states.hint
            raise PluginError.raised_in(self._policy, culprit, error, hint) from error

    def _culprit(self, round: int) -> str:
        return f"policy {type(self._policy).__name__}, asked for round {round},"


def _is_replica(answer: object, n: int) -> bool:
    if type(answer) is not int and (isinstance(answer, bool) or not isinstance(answer, Integral)):
        return False
    return 0 <= int(answer) < n


def _explains_its_own_rule(kind: type[Policy]) -> bool:
    """Whether `explain` is as new as `leader`. An inherited one describes the parent's rule."""
    newest = next(each for each in kind.__mro__ if vars(each).keys() & {"explain", "leader"})
    return "explain" in vars(newest)
