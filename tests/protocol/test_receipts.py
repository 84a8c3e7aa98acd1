"""Suspected authors: what is listed, what is voted for, and how long a suspicion lasts."""

import pytest
from helpers import simulate
from rig import LEADER, Rig

from replica.config import MAX_CLOCK_SKEW_S
from replica.mempool.receipts import name_of
from testbed import BatchReceipt, BatchRef, BatchReply, BatchRequest, Proposal, Strategy, Vote

DOUBT_OF_2 = ((2, 50.0),)


@pytest.mark.parametrize(("holders", "listed"), [([2], False), ([2, 3], True)])
def test_a_leader_lists_a_suspected_authors_batch_once_a_quorum_holds_it(holders, listed):
    rig = Rig(me=LEADER)
    batch = rig.batch(2, 0)
    rig.receive(BatchReceipt(DOUBT_OF_2, ()), 3)
    rig.receive(batch, 2)
    rig.fire("receipts")
    assert rig.sent(BatchReceipt) == [BatchReceipt(DOUBT_OF_2, (batch.ref,))]
    for holder in holders:
        rig.receive(BatchReceipt((), (batch.ref,)), holder)
    rig.fire("propose")
    assert rig.sent(Proposal)[0].block.batches == (batch.ref,) * listed


def test_a_voter_need_not_hold_what_an_honest_replica_must():
    rig = Rig()
    ref = rig.batch(2, 0).ref
    rig.propose(rig.block(None, 1, batches=(ref,)))
    for _ in range(2):
        rig.receive(BatchReceipt((), (ref,)), 2)
    assert rig.sent(Vote) == []
    rig.receive(BatchReceipt((), (ref,)), 3)
    assert len(rig.sent(Vote)) == 1


def miss_a_batch(rig, round):
    rig.receive(rig.timeouts(round - 1), 3)
    rig.propose(rig.block(None, round, batches=(rig.batch(2, 0).ref,)))
    rig.fire("batches")


def test_each_suspicion_lasts_twice_as_long_as_the_last():
    rig, spells_s = Rig(), []
    for round in (2, 3, 4):
        miss_a_batch(rig, round)
        rig.fire("receipts")
        [(author, until_s)] = rig.sent(BatchReceipt)[-1].doubts
        spells_s.append((author, pytest.approx(until_s - rig.now_s)))
        while "receipts" in rig.timers:
            rig.fire("receipts")
    assert spells_s == [(2, 2), (2, 4), (2, 8)]


@pytest.mark.parametrize(("pause_s", "next_s"), [(255, 32), (257, 16), (2000, 2)])
def test_a_long_pause_only_halves_the_next_suspicion(pause_s, next_s):
    rig = Rig()
    rig.receive(BatchReceipt(((2, 16.0),), ()), 3)
    rig.now_s = 16 + pause_s
    miss_a_batch(rig, 2)
    rig.fire("receipts")
    assert rig.sent(BatchReceipt)[-1].doubts == ((2, pytest.approx(rig.now_s + next_s)),)


def test_a_replica_that_was_just_down_blames_nobody():
    rig = Rig()
    rig.now_s = 30.0
    rig.restart()
    miss_a_batch(rig, 2)
    assert "receipts" not in rig.timers


@pytest.mark.parametrize(
    ("doubts", "refs", "reason"),
    [(((4, 1.0),), 0, "malformed"), (((2, 1e9),), 0, "malformed"), ((), 8193, "over_limit")],
)
def test_a_receipt_is_bounded(doubts, refs, reason):
    rig = Rig()
    rig.receive(BatchReceipt(doubts, (rig.batch(2, 0).ref,) * refs), 3)
    assert rig.refused == [reason]


@pytest.mark.parametrize("timeout_s", [0.05, 1, 5])
@pytest.mark.parametrize("now_s", [2, 2.01, 3.7])
def test_peers_accept_whatever_a_replica_passes_on(timeout_s, now_s):
    rig, peer = Rig(timeout=timeout_s), Rig(me=2, timeout=timeout_s)
    rig.now_s, peer.now_s = now_s, now_s - MAX_CLOCK_SKEW_S
    for timeouts in range(250, 300):
        rig.receive(BatchReceipt(((3, now_s + timeouts * timeout_s),), ()), 3)
    assert rig.refused
    rig.fire("receipts")
    peer.receive(rig.sent(BatchReceipt)[-1], rig.me)
    assert peer.refused == []


def test_a_peer_cannot_take_back_a_receipt_that_a_voter_has_relied_on():
    rig = Rig()
    vouched, fetched = rig.batch(2, 0), rig.batch(2, 1)
    rig.propose(rig.block(None, 1, batches=(vouched.ref, fetched.ref)))
    for holder in (LEADER, 2):
        rig.receive(BatchReceipt((), (vouched.ref,)), holder)
    rig.fire("batches")
    assert rig.sent(BatchRequest)[0].refs == (fetched.ref,)
    for lot in range(3):
        junk = tuple(BatchRef(2, 8192 * lot + i, 1, 1, bytes(32)) for i in range(8192))
        rig.receive(BatchReceipt((), junk), 2)
    rig.receive(BatchReply((fetched,)))
    assert len(rig.sent(Vote)) == 1


def test_an_author_cannot_shorten_its_next_suspicion_by_raising_one_itself():
    rig = Rig()
    rig.receive(BatchReceipt(((2, 20.0),), ()), 3)
    rig.now_s = 21.0
    rig.receive(BatchReceipt(((2, 21.5),), ()), 2)
    miss_a_batch(rig, 2)
    rig.fire("receipts")
    assert rig.sent(BatchReceipt)[-1].doubts == ((2, 61.0),)


def test_nor_by_keeping_one_going():
    rig = Rig()
    for rig.now_s in range(20):
        rig.receive(BatchReceipt(((2, rig.now_s + 1.5),), ()), 2)
    miss_a_batch(rig, 2)
    rig.fire("receipts")
    assert rig.sent(BatchReceipt)[-1].doubts == ((2, pytest.approx(2 * rig.now_s)),)


class Whisper(Strategy):
    """Keeps all but one honest replica in doubts too short to be passed on."""

    def __init__(self):
        self.later(0, self.whisper)

    def whisper(self):
        doubts = tuple((author, self.now_s + 0.035) for author in self.honest)
        self.send(BatchReceipt(doubts, ()), self.honest[1:])
        self.later(0.008, self.whisper)

    def outgoing(self, message, to):
        if not isinstance(message, BatchReceipt):
            self.send(message, to)


def test_suspicions_too_short_to_be_passed_on_starve_nobody():
    options = {"n": 4, "delay": "20ms", "timeout": "500ms", "rate": 100, "duration": 8}
    counts = simulate(policy="fixed:id=1", byzantine={3: Whisper}, **options).summary.transactions
    assert counts.committed > 0.9 * counts.offered


class Slander(Strategy):
    def __init__(self):
        self.later(0, self.send_suspicions)

    def send_suspicions(self):
        self.send(BatchReceipt(tuple((i, 100.0) for i in self.honest), ()), self.honest)


@pytest.mark.parametrize(
    "load",
    [
        {"bandwidth": "1Mbit", "rate": 320, "tx_size": 256, "batch_wait": "20ms"},
        {"bandwidth": "1Mbit", "rate": 480, "tx_size": 16, "batch_size": 16},
    ],
)
def test_a_false_suspicion_costs_no_throughput(load):
    options = {"n": 4, "delay": "80ms", "duration": 6} | load
    plain, slandered = (simulate(byzantine={3: s}, **options).summary for s in (Strategy, Slander))
    assert slandered.transactions.committed > 0.88 * plain.transactions.committed
    assert slandered.latency_ms.p99 < plain.latency_ms.p99 + 800


def test_later_batches_are_announced_in_ranges_unless_those_would_crowd_a_block():
    rig = Rig(bandwidth="100kbit", block_size=4000, batch_size=1000, rate=0)
    small = [rig.batch(2, i, bytes(10)) for i in range(27)]
    large = [rig.batch(3, i, bytes(200)) for i in range(16)]
    for batch in small + large:
        rig.receive(batch, batch.author)
    rig.receive(BatchReceipt(((2, 50.0), (3, 50.0)), ()), 3)
    rig.fire("receipts")
    refs = tuple(batch.ref for batch in small)
    names = (*refs[:8], name_of(refs[8:16]), name_of(refs[16:24]), *(b.ref for b in large))
    assert rig.sent(BatchReceipt)[0].refs == names


@pytest.mark.parametrize("is_rival", [False, True])
def test_a_voter_can_rely_on_receipts_for_a_range(is_rival):
    rig = Rig()
    refs = tuple(rig.batch(2, i).ref for i in range(8))
    held = (rig.batch(2, 0, b"rival").ref, *refs[1:]) if is_rival else refs
    rig.propose(rig.block(None, 1, batches=refs))
    rig.receive(BatchReceipt((), refs), 2)
    rig.receive(BatchReceipt((), (name_of(held),)), 3)
    assert len(rig.sent(Vote)) == (not is_rival)


@pytest.mark.parametrize(("block_size", "listed"), [(1000, 8), (100, 0)])
def test_a_leader_lists_a_range_whole_or_not_at_all(block_size, listed):
    rig = Rig(me=LEADER, block_size=block_size, batch_size=100, tx_size=10, rate=0)
    batches = [rig.batch(2, i, bytes(20)) for i in range(10)]
    refs = tuple(batch.ref for batch in batches)
    for holder in rig.quorum:
        rig.receive(BatchReceipt(DOUBT_OF_2, (name_of(refs[:8]),)), holder)
    for batch in batches:
        rig.receive(batch, 2)
    rig.fire("propose")
    assert rig.sent(Proposal)[0].block.batches == refs[:listed]
