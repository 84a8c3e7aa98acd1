"""Batches that keep a vote waiting, but come before the voter would fetch them."""

from math import inf

import pytest
from helpers import simulate
from msgspec.structs import replace
from rig import LEADER, Rig

from replica.mempool.lateness import Lateness
from replica.mempool.suspicions import Suspicions
from replica.wire.committee import Committee
from replica.wire.messages import Span
from testbed import Batch, BatchOffer, BatchReceipt, BatchRef, BatchReply, Proposal, Strategy, Vote


class Drip(Strategy):
    """Gives each batch to a coming leader, and to the rest 0.08 timeouts after it is listed."""

    def __init__(self):
        self.made, self.unlisted = 0, None

    def incoming(self, message, sender):
        self.deliver(message, sender)
        if not isinstance(message, Proposal):
            return
        if self.unlisted and self.unlisted.ref in message.block.batches:
            self.later(0.08 * self.timeout_s, self.send, self.unlisted, self.honest)
            self.unlisted = None
        if not self.unlisted and (leader := self.leader(message.round + 2)) in self.honest:
            blank = Batch(self.me, self.made, (), memoryview(b""))
            self.unlisted = self.sign(blank, spans=(Span(1, 1, self.now_s, 0.0),))
            self.made += 1
            self.send(self.unlisted, [leader])

    def outgoing(self, message, to):
        if isinstance(message, Proposal):
            message = self.sign(message, batches=())
        if not isinstance(message, Batch | BatchOffer | BatchReceipt | Vote):
            self.send(message, to)


def test_batches_that_come_just_before_the_fetch_slow_few_rounds(protocol):
    options = {"n": 7, "protocol": protocol, "policy": "rr", "delay": "5ms", "idle_wait": 0}
    plain, dripped = (
        simulate(byzantine=dict.fromkeys((3, 6), strategy), duration=4, **options).summary.blocks
        for strategy in (Strategy, Drip)
    )
    assert dripped > 0.85 * plain


def is_suspected_after(waits_s, round_s=0.0, deliver=lambda rig, batch: rig.receive(batch, 2)):
    """Whether 2 is suspected, once each of `waits_s` has been spent on one of its batches."""
    rig, block = Rig(n=7, rate=0), None
    for sequence, wait_s in enumerate(waits_s):
        rig.now_s += round_s
        if rig.timers.get("batches", inf) <= rig.now_s:
            rig.fire("batches")
        batch = rig.batch(2, sequence)
        block = rig.propose(rig.block(block, sequence + 1, batches=(batch.ref,)))
        rig.now_s += wait_s
        deliver(rig, batch)
    return "receipts" in rig.timers


def test_short_waits_add_up():
    assert not is_suspected_after([0.02] * 2)
    assert is_suspected_after([0.02] * 4)


def test_a_wait_that_is_a_small_part_of_a_round_does_not_count():
    assert not is_suspected_after([0.01] * 30, round_s=0.1)


def test_it_counts_though_the_round_has_ended_without_this_vote():
    def after_the_round(rig, batch):
        rig.receive(rig.timeouts(1), 3)
        rig.receive(batch, 2)

    assert is_suspected_after([0.09], deliver=after_the_round)


def test_it_counts_though_an_ally_brings_the_batch():
    assert is_suspected_after([0.09], deliver=lambda rig, b: rig.receive(BatchReply((b,)), 3))


def vouch(rig, batch, holders=(3, 4, 5)):
    for holder in holders:
        rig.receive(BatchReceipt((), (batch.ref,)), holder)


def test_it_counts_though_receipts_end_it():
    assert is_suspected_after([0.09], deliver=vouch)


def test_it_counts_though_a_bad_batch_follows_in_the_same_reply():
    def with_a_bad_one(rig, batch):
        rig.receive(BatchReply((batch, replace(rig.batch(2, 1), sequence=2))), 3)
        assert rig.refused

    assert is_suspected_after([0.09], deliver=with_a_bad_one)


def test_it_counts_though_the_batch_was_vouched_for_at_first():
    """A faulty holder floods out its own receipt while the vote waits for another batch."""
    rig = Rig(n=7, rate=0)
    vouched, other = rig.batch(2, 0), rig.batch(3, 0)
    vouch(rig, vouched)
    rig.propose(rig.block(None, 1, batches=(vouched.ref, other.ref)))
    for lot in range(3):
        junk = tuple(BatchRef(2, 8192 * lot + i, 1, 1, bytes(32)) for i in range(8192))
        rig.receive(BatchReceipt((), junk), 5)
    rig.receive(other, 3)
    assert not rig.sent(Vote)
    rig.now_s += 0.09
    vouch(rig, vouched, [5])
    assert "receipts" in rig.timers


def test_a_batch_that_was_in_time_does_not_take_the_blame_by_coming_again():
    rig = Rig(n=7, rate=0)
    timely, late = rig.batch(3, 0), rig.batch(2, 0)
    rig.receive(timely, 3)
    rig.propose(rig.block(None, 1, batches=(timely.ref, late.ref)))
    rig.now_s += 0.09
    rig.receive(BatchReply((timely, late)), LEADER)
    rig.fire("receipts")
    assert [author for author, _ in rig.sent(BatchReceipt)[-1].doubts] == [2]


def test_rare_waits_drain_away_and_frequent_ones_do_not():
    lateness = Lateness(Committee(4, (1,) * 4), allowance_s=0.1)
    assert not any(lateness.add(3, 0.06, now_s) for now_s in range(0, 400, 4))
    assert [lateness.add(3, 0.06, now_s) for now_s in range(400, 404)] == [False, True] * 2


def test_making_the_honest_look_late_buys_an_attacker_nothing():
    lateness = Lateness(Committee(4, (1,) * 4), allowance_s=0.1)
    for author in (0, 1, 2) * 50:
        lateness.add(author, 0.09, 0)
    assert [lateness.add(3, 0.09, 0) for _ in range(2)] == [False, True]


@pytest.mark.parametrize(
    "network",
    [
        {"delay": "10ms", "bandwidth": "100Mbit", "rate": 10_000},
        {"delay": "5ms", "jitter": "20ms", "rate": 1000},
    ],
)
def test_a_narrow_or_noisy_network_brings_no_suspicion(network, monkeypatch):
    suspected = []
    monkeypatch.setattr(Suspicions, "suspect", lambda _, authors: suspected.extend(authors))
    assert simulate(policy="rr", duration=10, **network).summary.blocks > 100
    assert suspected == []
