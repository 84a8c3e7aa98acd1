"""Why a round was skipped or slow, and which replicas are to blame.

A round has two stages: the proposal reaches the voters, and their votes are collected. The round
log shows in which stage the time went. We then look for a trouble of the replica that this stage
relied on, and only after that at the voters and the network. So a replica is blamed only if it had
a fault, and only for a round that was waiting for it. What the logs cannot show is `unknown`.
tests/analysis/test_causes.py injects each kind of fault, and checks who is named.
"""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, cast

from testbed.analysis.troubles import STOPPED, Trouble, Troubles
from testbed.record.round_log import Ballot, HeldUp, RoundRecord
from testbed.scenario import Scenario, timing

Cause = Literal[
    "dead_leader",
    "paused_leader",
    "cut_off_leader",
    "slow_leader",
    "lagging_leader",
    "byzantine_leader",
    "dead_collector",
    "paused_collector",
    "cut_off_collector",
    "slow_collector",
    "lagging_collector",
    "byzantine_collector",
    "forked",
    "disputed_leader",
    "missing_batches",
    "missing_votes",
    "skewed_clock",
    "no_quorum",
    "cut_link",
    "loss",
    "script",
    "short_timeout",
    "overload",
    "unknown",
]


class Finding(NamedTuple):
    """The cause of a round's failure, and the replicas that are to blame, if any are."""

    cause: Cause
    culprits: tuple[int, ...] = ()


class Setting(NamedTuple):
    """What all the rounds of a run share."""

    scenario: Scenario
    troubles: Troubles
    timeout_is_tight: bool  # even rounds with nothing wrong come close to the timeout
    is_overloaded: bool  # the host, the links or the modelled cores could not keep up


@dataclass(frozen=True)
class Inquiry:
    """Looks into one round that was skipped or slow."""

    setting: Setting
    record: RoundRecord
    leader: int | None
    began_s: float
    ended_s: float
    previous: RoundRecord | None
    forker: int | None  # who built on an older block than this round's, though it was certified

    def finding(self) -> Finding:
        """The first explanation that the record supports, from the most certain to the least."""
        if self._mostly_without_quorum or self._proposed_without_quorum:
            return self._no_quorum()
        if self.forker is not None:
            return Finding("forked", (self.forker,))
        return (
            self._stopped_collector()
            or self._of_the_proposal()
            or self._of_the_collection()
            or self._of_the_voters()
            or (self._no_quorum() if self._had(None, "no_quorum", self.ended_s) else None)
            or self._of_the_network()
            or Finding("unknown")
        )

    def finding_without_record(self, next_leader: int | None) -> Finding:
        """For a round of which only the event log is left.

        `next_leader` is given only if it is certain that the round's votes went to it.
        """
        if self._mostly_without_quorum:
            return self._no_quorum()
        for role, replica in (("leader", self.leader), ("collector", next_leader)):
            for trouble in STOPPED if replica is not None else ():
                spells = self.setting.troubles.spells(replica, trouble, *[self._deadline_s] * 2)
                # A leader that stopped after it had proposed may have done no harm.
                if spells and (role == "collector" or spells[0].from_s <= self.began_s):
                    return Finding(cast(Cause, f"{trouble}_{role}"), (cast(int, replica),))
        return Finding("unknown")

    # What the record shows

    @cached_property
    def _ballot(self) -> Ballot | None:
        """The votes for the leader's block."""
        return self.record.ballot_for(self.leader)

    @cached_property
    def _voters(self) -> frozenset[int]:
        return frozenset(self._ballot.voters if self._ballot else ())

    @cached_property
    def _held_up(self) -> list[HeldUp]:
        return [each for each in self.record.held_up if each.author == self.leader]

    @cached_property
    def _proposed_s(self) -> float | None:
        return self.record.proposed_s(self.leader)

    @cached_property
    def _from_s(self) -> float:
        """A leader that entered the round alone may have proposed before it began for the rest."""
        return self.began_s if self._proposed_s is None else min(self.began_s, self._proposed_s)

    @cached_property
    def _deadline_s(self) -> float:
        """When the round's fate was settled."""
        gave_up_s = self.record.timed_out_s
        return self.ended_s if gave_up_s is None else max(gave_up_s, self.began_s)

    def _is_late(self, at_s: float | None) -> bool:
        """Whether more than half of the round's wait had passed by `at_s`."""
        return at_s is None or at_s > (self.began_s + self._deadline_s) / 2

    @cached_property
    def _enough_voted(self) -> bool:
        """Whether a quorum voted, or else every honest replica that had no trouble."""
        scenario = self.setting.scenario
        if scenario.committee.is_quorum(self._voters):
            return True
        others = set(scenario.committee.everyone) - self._voters - scenario.dishonest
        return bool(self._voters - {self.leader}) and others <= self._hindered

    @cached_property
    def _proposal_succeeded(self) -> bool:
        """Whether the block got out in good time, and all who could vote for it did."""
        ballot = self._ballot
        return ballot is not None and self._enough_voted and not self._is_late(ballot.first_s)

    # What was wrong at the time

    def _had(self, replica: int | None, trouble: Trouble, until_s: float | None = None) -> bool:
        """Whether a replica, or the cluster if None, had `trouble` while the round needed it."""
        until_s = self._deadline_s if until_s is None else until_s
        return bool(self.setting.troubles.spells(replica, trouble, self._from_s, until_s))

    def _was_slow(self, replica: int) -> bool:
        """Whether it was throttled, or its links had enough extra delay to explain the wait."""
        scenario, troubles = self.setting.scenario, self.setting.troubles
        spells = troubles.spells(replica, "slow", self._from_s, self._deadline_s)
        extra_s = timing.hops_in_a_round(scenario) * max((s.amount for s in spells), default=0)
        wait_s = self._deadline_s - self.began_s
        enough_s = max(wait_s - timing.slowest_round_s(scenario), wait_s / 4)
        if self.setting.timeout_is_tight:  # the round might have failed without the extra delay
            enough_s = wait_s
        return (bool(spells) and extra_s >= enough_s) or self._had(replica, "throttled")

    @cached_property
    def _hindered(self) -> frozenset[int]:
        """The replicas whose vote a fault may have stopped or delayed."""
        return frozenset(
            replica
            for replica in self.setting.troubles.ever
            if any(self._had(replica, trouble) for trouble in STOPPED)
            or self._was_slow(replica)
            or (replica not in self._voters and self._had(replica, "lagging"))
        )

    @cached_property
    def _may_be_chance(self) -> bool:
        """Whether rounds fail here even with good replicas, so that failing proves no misdeed."""
        lossy = self._had(None, "loss") or self._had(None, "script")
        hurried = self.setting.timeout_is_tight and bool(self.record.timed_out)
        return lossy or hurried or self.setting.is_overloaded

    @property
    def _suspects(self) -> frozenset[int]:
        """The replicas that may be blamed without direct evidence against them."""
        if self._may_be_chance:
            return self._hindered
        return self._hindered | self.setting.scenario.dishonest

    @property
    def _mostly_without_quorum(self) -> bool:
        spells = self.setting.troubles.spells(None, "no_quorum", self.began_s, self.ended_s)
        total_s = sum(min(s.until_s, self.ended_s) - max(s.from_s, self.began_s) for s in spells)
        return total_s > (self.ended_s - self.began_s) / 2

    @property
    def _proposed_without_quorum(self) -> bool:
        """A block is sent once. If no quorum could hear it then, none will vote for it later."""
        at_s = self._proposed_s
        if at_s is None or self.setting.scenario.committee.is_quorum(self._voters):
            return False
        return bool(self.setting.troubles.spells(None, "no_quorum", at_s, at_s))

    # Explanations

    def _blame(self, trouble: str, replica: int) -> Finding:
        role = "leader" if replica == self.leader else "collector"
        return Finding(cast(Cause, f"{trouble}_{role}"), (replica,))

    def _stopped(self, replica: int, until_s: float | None = None) -> Finding | None:
        trouble = next((each for each in STOPPED if self._had(replica, each, until_s)), None)
        return self._blame(trouble, replica) if trouble else None

    def _no_quorum(self) -> Finding:
        """Name the replicas that were stopped in the round's last spell without a quorum."""
        troubles = self.setting.troubles
        spell = troubles.spells(None, "no_quorum", self._from_s, self.ended_s)[-1]
        from_s, until_s = max(spell.from_s, self._from_s), min(spell.until_s - 1e-6, self.ended_s)
        stopped = (
            replica
            for replica in troubles.ever
            if any(troubles.spells(replica, trouble, from_s, until_s) for trouble in STOPPED)
        )
        return Finding("no_quorum", tuple(stopped))

    def _stopped_collector(self) -> Finding | None:
        """However late the votes were, they were lost if they went to a replica that was gone."""
        if self._ballot is None or self._ballot.collector is None or not self._enough_voted:
            return None
        return self._stopped(self._ballot.collector)

    def _of_the_proposal(self) -> Finding | None:
        """Too few replicas voted, or they voted late."""
        leader, ballot = self.leader, self._ballot
        if leader is None or (ballot and self._enough_voted and not self._is_late(ballot.last_s)):
            return None
        # What befalls a leader after its block has got out does not keep anybody from voting.
        got_out_s = ballot.first_s if ballot else None
        if found := (
            self._skewed_clock(leader)
            or self._missing_batches(leader)
            or self._stopped(leader, got_out_s)
            or self._dispute()
        ):
            return found
        if self._was_slow(leader):
            return self._blame("slow", leader)
        if leader in self.setting.scenario.dishonest and self._leader_misbehaved():
            return self._blame("byzantine", leader)
        if self._is_late(self._proposed_s) and self._had(leader, "lagging"):
            return self._blame("lagging", leader)
        return None

    def _leader_misbehaved(self) -> bool:
        """Whether a Byzantine leader is why the votes were lacking. It may have behaved well."""
        unseen = self._ballot is None and not self._held_up
        equivocated = sum(each.author == self.leader for each in self.record.ballots) > 1
        refused = any(each.obstacle in ("unsafe", "bad_block") for each in self._held_up)
        if unseen or equivocated or refused:
            return True
        voters_explain_it = self._proposal_succeeded and self._of_the_voters() is not None
        return not self._may_be_chance and not voters_explain_it

    def _skewed_clock(self, leader: int) -> Finding | None:
        """Replicas refuse a block from their future. Of two clocks, blame the one further off."""

        def skew_s(replica: int) -> float:
            spells = self.setting.troubles.spells(replica, "skewed", self._from_s, self._deadline_s)
            return max((spell.amount for spell in spells), key=abs, default=0.0)

        refusers = (
            i for each in self._held_up if each.obstacle == "bad_block" for i in each.replicas
        )
        culprits = {
            max(leader, refuser, key=lambda i: abs(skew_s(i)))
            for refuser in refusers
            if skew_s(leader) > skew_s(refuser)
        }
        return Finding("skewed_clock", tuple(sorted(culprits))) if culprits else None

    def _missing_batches(self, leader: int) -> Finding | None:
        """The block came in good time, and the quorum needed replicas that lacked its batches."""
        scenario = self.setting.scenario
        waits = [
            each
            for each in self._held_up
            if each.obstacle == "missing_batches" and not self._is_late(each.first_s)
        ]
        waiting = {replica for each in waits for replica in each.replicas}
        if not waiting or scenario.committee.is_quorum(self._voters - waiting):
            return None
        if not scenario.committee.is_quorum({*self._voters, *waiting, *scenario.dishonest}):
            return None
        lacked = Counter[int]()  # by author: how many replicas lacked a batch of its
        for each in waits:
            lacked.update(dict.fromkeys(each.batch_authors, len(each.replicas)))
        suspects = self._suspects
        # A block can overtake anybody's batch. A suspect must stand out from the good authors.
        usual = max(
            (count for author, count in lacked.items() if author not in suspects), default=0
        )
        authors = sorted(author for author, count in lacked.items() if count > usual)
        # The leader holds every batch that it lists, and must send it when asked.
        return Finding("missing_batches", tuple(authors or suspects & {leader}))

    def _dispute(self) -> Finding | None:
        """Honest replicas followed different leaders, and too few followed the one in the lead."""
        scenario, views = self.setting.scenario, self.record.views
        dissenters = {i for view in views if view.leader != self.leader for i in view.replicas}
        # A higher certificate can change a replica's mind after it has entered the round.
        rivals = (ballot for ballot in self.record.ballots if ballot.author != self.leader)
        dissenters.update(voter for ballot in rivals for voter in ballot.voters)
        for each in self._held_up:
            if each.obstacle == "wrong_leader" and self.leader not in scenario.dishonest:
                dissenters.update(each.replicas)
        dissenters -= self._voters | self._hindered
        if not dissenters or self._enough_voted:
            return None
        # They differ on how the round before ended, which its collector had to tell them all.
        ballots = self.previous.ballots if self.previous else ()
        tellers = {each.author if each.collector is None else each.collector for each in ballots}
        return Finding("disputed_leader", tuple(sorted(tellers & self._suspects)))

    def _of_the_collection(self) -> Finding | None:
        """The votes were cast in good time, and no certificate came of them, or it came late."""
        scenario, ballot = self.setting.scenario, self._ballot
        if not self._proposal_succeeded or ballot is None or ballot.collector is None:
            return None
        collector = ballot.collector
        if self._was_slow(collector):
            return self._blame("slow", collector)
        if collector in scenario.dishonest:
            could_certify = scenario.committee.is_quorum(
                {*self._voters - self._hindered, collector}
            )
            if could_certify and not self._may_be_chance:
                return self._blame("byzantine", collector)
        elif collector not in self._voters or self.record.lacked_parent(collector):
            # It did not have the block that it was to certify, or not in time.
            if self._had(collector, "lagging"):
                return self._blame("lagging", collector)
            left_out = ballot.author in scenario.dishonest and collector not in self._voters
            if left_out and not self._may_be_chance:
                return self._blame("byzantine", ballot.author)
        return self._blame("slow", ballot.author) if self._was_slow(ballot.author) else None

    def _of_the_voters(self) -> Finding | None:
        """No quorum could be had without replicas that were hindered, or that withheld a vote."""
        scenario, committee = self.setting.scenario, self.setting.scenario.committee
        if not committee.is_quorum(set(committee.everyone) - self._hindered):
            return Finding("missing_votes", tuple(sorted(self._hindered)))
        prompt = self._voters - self._hindered
        if self._may_be_chance or not self._enough_voted or committee.is_quorum(prompt):
            return None
        # If any one Byzantine vote would have made a quorum, then none of them was sent.
        withheld = {i for i in scenario.dishonest if committee.is_quorum({*prompt, i})}
        return Finding("missing_votes", tuple(sorted(self._hindered | withheld)))

    def _of_the_network(self) -> Finding | None:
        """No replica that the round relied on is at fault, so its messages were lost or late."""
        if self._had(None, "script"):
            return Finding("script")
        if self._had(None, "loss"):
            return Finding("loss")
        roles = {self.leader, self._ballot.collector if self._ballot else None}
        if ends := sorted(i for i in roles if i is not None and self._had(i, "cut_link")):
            return Finding("cut_link", tuple(ends))
        # No message was lost, so those that the round waited for were still on their way.
        came_late = any(each.obstacle == "too_late" for each in self._held_up)
        under_way = came_late or self.setting.scenario.committee.is_quorum(self._voters)
        no_attacker = self.setting.scenario.dishonest.isdisjoint(roles)
        if self.record.timed_out and under_way and no_attacker:
            # Queues that keep growing would outlast any timeout.
            queued = self.setting.is_overloaded and not self.setting.timeout_is_tight
            return Finding("overload" if queued else "short_timeout")
        return None
