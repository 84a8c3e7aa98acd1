"""Referee in the full simulation, against the attacks that took its first rule apart."""

from collections import Counter

import pytest
import written_attacks
from helpers import simulate

from replica.leaders import referee
from replica.leaders.retired.referee_v1 import RefereeV1
from testbed import Certificate, Proposal, Strategy, Timeout, Vote

LINKS = {"delay": "25ms", "rate": 20, "idle_wait": 0}
# `testbed attack` found this against the first rule.
CAPTURE = (
    "plan:do=7 rounds; repeat; "
    "7 rounds aim idle and grind 1 and hide and abstain after honest before honest"
)


class DropAndBackdate(Strategy):
    """Drops the block before its own, and gives its own block its parent's time."""

    def incoming(self, message, sender):
        if not isinstance(message, Vote):
            self.deliver(message, sender)

    def outgoing(self, message, to):
        parent = isinstance(message, Proposal) and self.block(message.block.certificate.digest)
        if parent:
            message = self.sign(message, proposed_at_us=parent.proposed_at_us)
        self.send(message, to)


class SplitTheElection(Strategy):
    """Proposes nothing and keeps its certificate secret, to show it to just one honest replica.

    The certificate elects that replica, and the rest may have elected another. Both then fail.
    """

    secret = None

    def outgoing(self, message, to):
        if isinstance(message, Proposal):
            self.secret, self.heard = message.block.certificate, set()
            head = self.replica.tree.nodes[self.secret.digest].link
            self.confidant = self.replica.election.choose(message.round + 1, head).leader
        elif not self.is_hiding():
            self.send(message, to)

    def is_hiding(self):
        return self.secret and self.round <= self.secret.round + 2

    def incoming(self, message, sender):
        if self.secret and isinstance(message, Timeout) and message.round == self.secret.round:
            self.heard.add(sender)
            if len(self.heard) == self.committee.quorum:  # the others have entered its own round
                self.later(self.timeout_s, self.send, self.secret, (self.confidant,))
        self.deliver(message, sender)


class HideFromTheNextLeader(Strategy):
    """Shows its allies' blocks, and its votes for them, to a bare quorum without the next leader.

    It has no vote for the block that follows, which thus waits for two fetches in a row.
    """

    def outgoing(self, message, to):
        block = message.block if isinstance(message, Proposal) else None
        if isinstance(message, Vote):
            block = self.block(message.digest)
        if block and block.author in self.allies:
            next_leader = self.leader(block.round + 1, block.certificate)
            others = [i for i in self.honest if i != next_leader]
            self.send(message, [*self.allies, *others][: self.committee.quorum])
        elif not (isinstance(message, Certificate) or (block and self.follows_an_ally(block))):
            self.send(message, to)

    def follows_an_ally(self, block):
        parent = self.block(block.certificate.digest)
        return parent and parent.author in self.allies


def test_with_a_tight_timeout_those_who_hide_their_blocks_are_benched_in_the_end():
    byzantine = dict.fromkeys((3, 6, 9), HideFromTheNextLeader)
    links = {"delay": "170ms", "votes": "all", "rate": 1, "idle_wait": 0}
    run = simulate(policy="referee", byzantine=byzantine, duration=300, **links)
    skipped = [row for row in run.rounds if row.outcome == "skipped"]
    assert len(skipped) > 5
    assert not {row.leader for row in skipped} & set(byzantine)
    last = run.blocks[-200:]
    assert last[-1].round - last[0].round == 199
    assert not {block.author for block in last} & set(byzantine)


@pytest.mark.parametrize(
    ("strategy", "protocol", "votes"),
    [
        (SplitTheElection, "two-chain", "next-leader"),
        ("hide-commit", "two-chain", "all"),
        ("hide-commit", "three-chain", "all"),
        ("fork", "two-chain", "next-leader"),
        ("fork:depth=2", "three-chain", "all"),
    ],
)
def test_every_dispute_has_a_faulty_party(strategy, protocol, votes, monkeypatch):
    opened, open_dispute = [], referee.open_dispute

    def note_the_parties(record, round, failed, parties, parent_author):
        opened.append(parties)
        return open_dispute(record, round, failed, parties, parent_author)

    monkeypatch.setattr(referee, "open_dispute", note_the_parties)
    monkeypatch.setattr(referee, "choose_bench", lambda record, *_: record)  # so the attack goes on
    options = {"protocol": protocol, "votes": votes, "timeout": "300ms", "jitter": "5ms", **LINKS}
    simulate(policy="referee", n=4, byzantine={2: strategy}, duration=40, **options)
    assert len(opened) > 10
    assert all(2 in parties for parties in opened)


class AlwaysStalled(referee.Referee):
    def leader(self, round, chain):
        return super().leader(round + 1000, chain)


def test_the_attack_that_took_every_block_now_takes_under_half():
    def faulty_share(policy):
        byzantine = dict.fromkeys((2, 6), CAPTURE)
        blocks = simulate(policy=policy, n=7, byzantine=byzantine, duration=20, **LINKS).blocks
        return sum(block.author in byzantine for block in blocks[-150:]) / 150

    assert faulty_share(RefereeV1) > 0.9
    assert faulty_share("referee") < 0.5


def test_framers_that_read_its_record_leave_it_over_half_of_the_oracles_blocks():
    found = written_attacks.score("referee", written_attacks.Frame, "all", seeds=[1])
    assert 0.5 < found.score < 0.8
    assert found.honest_share > 0.5


def test_of_replicas_that_are_far_apart_the_near_ones_lead_evenly():
    regions = ["us-east-1"] * 7 + ["ap-southeast-2"] * 3
    blocks = simulate(policy="referee", region=regions, rate=20, idle_wait=0, duration=6).blocks
    led = Counter(block.author for block in blocks[-500:])
    assert led.keys() == set(range(7))
    assert max(led.values()) < 1.5 * 500 / 7


def test_forged_times_do_not_shorten_a_term():
    byzantine = dict.fromkeys((3, 6, 9), DropAndBackdate)
    blocks = simulate(policy="referee", byzantine=byzantine, duration=45, **LINKS).blocks
    last = blocks[-300:]  # they have been forgiven once by then
    assert last[-1].round - last[0].round == 299
    assert not {block.author for block in last} & set(byzantine)


@pytest.mark.parametrize("strategy", ["silent", "late", "fork:depth=2"])
def test_attackers_soon_stop_costing_rounds(protocol, strategy):
    byzantine = dict.fromkeys((2, 5), strategy)
    options = {"n": 7, "protocol": protocol, "timeout": "500ms", "duration": 32, **LINKS}
    blocks = simulate(policy="referee", byzantine=byzantine, **options).blocks
    last = [block for block in blocks if block.committed_at_s > 22]  # forgiven once by then
    round_s = 0.2 if protocol == "basic" else 0.05
    assert len(last) > 0.85 * 10 / round_s


def test_a_crashed_replica_does_not_get_the_lead_back(monkeypatch):
    monkeypatch.setattr("replica.leaders.referee.TERMS", (5, 5, 5))
    monkeypatch.setattr("replica.leaders.referee.ALERT", 5)
    run = simulate(policy="referee", n=4, fault="1s crash 1", duration=30, **LINKS)
    assert run.summary.rounds.skipped <= 4
    assert run.blocks[-1].round - run.blocks[-400].round == 399


def test_a_stall_ends_though_no_four_live_replicas_are_in_a_row():
    faults = [f"0s crash {i}" for i in (0, 3, 6)]
    options = {"protocol": "three-chain", "votes": "next-leader", "timeout": "200ms", **LINKS}
    run = simulate(policy=AlwaysStalled, fault=faults, duration=20, **options)
    assert len(run.blocks) > 50


@pytest.mark.parametrize("skew", ["+40ms", "-300ms"])
def test_a_clock_that_is_slow_or_under_a_round_fast_costs_no_turns(skew):
    run = simulate(policy="referee", fault=f"0s skew 4 {skew}", jitter="5ms", duration=30, **LINKS)
    assert sum(block.author == 4 for block in run.blocks[-400:]) > 25


def test_dating_a_late_block_ahead_does_not_hide_that_it_is_late():
    byzantine = dict.fromkeys((3, 6, 9), "plan:do=10 rounds late 0.1 and postdate 0.9")
    run = simulate(policy="referee", byzantine=byzantine, duration=25, **LINKS)
    assert sum(block.author in byzantine for block in run.blocks[-300:]) < 30  # 90 would be fair
