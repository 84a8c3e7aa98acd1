"""What f faulty replicas can cost the honest ones on a stable network."""

import pytest
from helpers import grow, simulate
from msgspec.structs import replace
from rig import Rig

from replica.wire.messages import (
    Batch,
    BatchReceipt,
    BatchReply,
    BatchRequest,
    BlockRequest,
    Confirmation,
    Phase,
    Span,
    TimeoutCertificate,
)
from testbed import Policy, Proposal, Strategy, Vote

STABLE = {"delay": "20ms", "jitter": "10ms", "timeout": "500ms", "rate": 100, "duration": 15}
PLACEMENTS = [(4, [1]), (10, [3, 6, 9])]


class HideBlocks(Strategy):
    """Shows its blocks to a bare quorum without the next replica, and serves nobody."""

    def incoming(self, message, sender):
        if not isinstance(message, BlockRequest):
            self.deliver(message, sender)
        elif sender in self.honest:
            self.send(message.target, [i for i in self.honest if i != sender])

    def outgoing(self, message, to):
        if isinstance(message, Proposal):
            committee = self.replica.config.committee
            farthest = sorted(self.honest, key=lambda i: (self.me - i) % committee.n)
            to = [*self.allies, *farthest][: committee.quorum]
        self.send(message, to)


class SplitBatches(Strategy):
    """Never votes, and gives each honest replica large batches that no other gets."""

    sequence = 0

    def outgoing(self, message, to):
        if not isinstance(message, Batch | Vote | BatchReply):
            self.send(message, to)

    def incoming(self, message, sender):
        self.deliver(message, sender)
        context = self.replica.context
        while self.sequence < self.replica.tree.head.next_batches[self.me] + 40:
            for to in self.audiences():
                spans = (Span(1, 400_000, to[0], 0.0),)
                payload = memoryview(b"" if context.config.modelled_load else bytes(400_000))
                self.send(context.signer.batch(Batch(self.me, self.sequence, spans, payload)), to)
            self.sequence += 1

    def audiences(self):
        return [[i] for i in self.honest]


class StarveOne(SplitBatches):
    def audiences(self):
        return [self.honest[1:]]


class AskWithoutEnd(Strategy):
    def incoming(self, message, sender):
        self.deliver(message, sender)
        if isinstance(message, Proposal) and sender in self.honest:
            held = sorted(self.replica.mempool.held, key=lambda ref: ref.digest)
            self.send(BatchRequest(message.block.batches), [sender])
            self.send(BatchRequest(tuple(held[:256])), self.honest)
            self.send(BlockRequest(message.block.certificate, 0), self.honest)


class AskJustBefore(Strategy):
    """Makes one large batch, and asks the leader for it again and again, ahead of each vote."""

    large = None

    def outgoing(self, message, to):
        if isinstance(message, Vote):
            if not self.large:
                spans = (Span(800, 500, self.now_s, 0.0),)
                self.large = self.sign(Batch(self.me, 0, (), memoryview(b"")), spans=spans)
                self.send(self.large, self.honest)
            self.send(BatchRequest((self.large.ref,) * 2), to)
        self.send(message, to)


class TinyBatches(Strategy):
    """Fills most of an uplink of 2 Mbit with batches of one byte."""

    made = 0

    def __init__(self):
        self.later(0, self.make_some)

    def make_some(self):
        for _ in range(20):
            spans = (Span(1, 1, self.now_s, 0.0),)
            batch = self.sign(Batch(self.me, self.made, (), memoryview(b"")), spans=spans)
            self.send(batch, self.honest)
            self.made += 1
        self.later(0.05, self.make_some)

    def outgoing(self, message, to):
        if not isinstance(message, Batch):
            self.send(message, to)


class PaddedBatches(Strategy):
    """Gives replica 2 alone batches that are nearly all spans, and never votes."""

    def __init__(self):
        self.later(1, self.make_some)

    def make_some(self):
        spans = (Span(1, 1, self.now_s, 0.0),) * 256
        for sequence in range(100):
            self.send(self.sign(Batch(self.me, sequence, (), memoryview(b"")), spans=spans), [2])

    def outgoing(self, message, to):
        if not isinstance(message, Batch | Vote):
            self.send(message, to)


def attack(strategy, n, faulty, **options):
    return simulate(n=n, byzantine=[(i, strategy) for i in faulty], **STABLE | options)


def honest_blocks(run):
    return sum(block.author not in run.scenario.dishonest for block in run.blocks)


@pytest.mark.parametrize("policy", ["rr", "carousel"])
@pytest.mark.parametrize(("n", "faulty"), PLACEMENTS)
def test_hidden_blocks_cost_no_more_than_crashes(protocol, policy, n, faulty):
    down = [f"0s crash {i}" for i in faulty]
    crashed = simulate(n=n, protocol=protocol, policy="rr", fault=down, **STABLE)
    run = attack(HideBlocks, n, faulty, protocol=protocol, policy=policy)
    assert honest_blocks(run) >= crashed.summary.blocks > 0


@pytest.mark.parametrize("strategy", [SplitBatches, StarveOne])
@pytest.mark.parametrize(("n", "faulty"), PLACEMENTS)
def test_a_faulty_author_fails_no_honest_leaders_round(protocol, strategy, n, faulty):
    options = {"protocol": protocol, "policy": "fixed:id=2", "duration": 5}
    run = attack(strategy, n, faulty, **options)
    assert run.summary.rounds.timeouts == 0
    assert run.summary.blocks > 0.75 * simulate(n=n, **STABLE | options).summary.blocks


@pytest.mark.parametrize("strategy", [SplitBatches, StarveOne, AskWithoutEnd])
def test_faulty_peers_cannot_fill_a_narrow_uplink(strategy):
    options = {"policy": "fixed:id=0", "bandwidth": "20Mbit", "rate": 1000, "duration": 10}
    run = attack(strategy, 7, [3, 6], **options)
    assert run.summary.rounds.timeouts == 0
    assert run.summary.latency_ms.p99 < 2000


def test_tiny_batches_do_not_bloat_an_honest_leaders_blocks():
    options = {"policy": "fixed:id=0", "bandwidth": "2Mbit", "rate": 7, "duration": 6}
    run = attack(TinyBatches, 7, [3, 6], **options)
    assert run.summary.rounds.timeouts == 0
    assert run.summary.blocks > 0.5 * simulate(n=7, **STABLE | options).summary.blocks


def test_padded_batches_fail_no_honest_leaders_round():
    options = {"policy": "fixed:id=2", "bandwidth": "50Mbit", "delay": "100ms", "duration": 4}
    run = attack(PaddedBatches, 4, [1], **options)
    assert run.summary.rounds.timeouts == 0
    assert run.summary.blocks > 10


def test_honest_backlogs_raise_the_limit_on_one_authors_batches():
    rig = Rig(me=1, bandwidth="200kbit", rate=0)
    rig.fire("propose")
    for author, count in ((0, 12), (2, 12), (3, 40)):
        for sequence in range(count):
            rig.receive(rig.batch(author, sequence, b"x"), author)
    rig.receive(BatchReceipt((), tuple(rig.replica.mempool.held)), 0)
    rig.receive(BatchReceipt((), tuple(rig.replica.mempool.held)), 2)
    rig.receive(BatchReceipt((), tuple(rig.replica.mempool.held)), 3)
    rig.receive(rig.certificate(rig.sent(Proposal)[0].block), 0)
    authors = [ref.author for ref in rig.sent(Proposal)[1].block.batches]
    assert [authors.count(i) for i in (0, 2, 3)] == [12, 12, 1.5 * 12 + 8]


@pytest.mark.parametrize("bandwidth", ["3Mbit", "10Mbit"])
def test_that_limit_does_not_hold_back_one_busy_honest_author(make_cluster, bandwidth):
    cluster = make_cluster(n=10, network="wan", bandwidth=bandwidth, rate=0, batch_wait="10ms")
    for i in range(1000):
        cluster.submit(b"%d" % i)
        cluster.run_for("10ms")
    assert len(cluster.transactions(1)) > 870


def test_a_backlog_of_small_batches_does_not_stop_the_chain():
    load = {"bandwidth": "2Mbit", "rate": 200, "tx_size": 64, "batch_wait": "20ms"}
    faults = ["3s partition 0,1,2,3", "10s heal"]
    run = simulate(n=10, network="wan", policy="rr", fault=faults, duration=40, **load)
    assert run.summary.properties.liveness.verdict == "holds"
    assert run.summary.transactions.pending < 1000


def test_an_author_that_was_cut_off_is_not_left_waiting_for_receipts():
    load = {"bandwidth": "500kbit", "rate": 100, "tx_size": 16, "batch_wait": "10ms"}
    faults = ["2s partition 1", "12s heal", "25s rate 0"]
    options = {"network": "wan", "jitter": "30ms", "policy": "carousel", "seed": 67}
    run = simulate(n=4, fault=faults, duration=40, **load, **options)
    assert run.summary.transactions.pending == 0


def test_requests_just_before_a_proposal_do_not_hold_it_up():
    options = {"bandwidth": "100Mbit", "rate": 0, "idle_wait": 0, "timeout": "1s", "duration": 5}
    run = attack(AskJustBefore, 7, [3, 6], policy="rr", **options)
    assert run.summary.blocks > 0.9 * simulate(n=7, policy="rr", **STABLE | options).summary.blocks


@pytest.mark.parametrize("strategy", [HideBlocks, SplitBatches, AskWithoutEnd])
def test_real_processes_outlast_these_attacks(make_cluster, strategy):
    cluster = make_cluster(
        engine="processes", n=4, delay="5ms", timeout="300ms", byzantine=[(1, strategy)]
    )
    cluster.submit(b"honest")
    grow(cluster, 12, among=[0, 2, 3], within="2m")
    cluster.run_until(lambda: b"honest" in cluster.transactions(3), "2m")


def test_a_lone_batch_past_its_authors_allowance_commits_in_the_end(make_cluster):
    cluster = make_cluster(n=4, policy="fixed:id=1", delay="10ms", bandwidth="20Mbit")
    cluster.submit(bytes(400_000))
    cluster.run_until(lambda: cluster.transactions(2) == [bytes(400_000)])


class ByParent(Policy):
    """Replica 1 leads on the block of the round before, and replica 2 on any other."""

    def leader(self, round, chain):
        return 1 if chain.head.round == round - 1 else 2


def test_a_late_certificate_that_elects_another_does_not_unseat_a_waiting_leader():
    rig = Rig(me=2, policy=ByParent)
    blocks = rig.grow((0, 1), (1, 2))
    rig.receive(rig.timeouts(2, rig.certificate(blocks[1])))
    rig.receive(rig.certificate(blocks[2]))
    rig.fire("propose")
    assert [(p.round, p.block.certificate.round) for p in rig.sent(Proposal)] == [(3, 1)]


def test_the_next_leader_is_sent_the_certificate_that_elects_it():
    rig = Rig()
    blocks = rig.grow((0, 1), (1, 2))
    rig.receive(rig.certificate(blocks[2]))
    rig.receive(rig.timeouts(3, rig.certificate(blocks[1])), 2)
    assert rig.sends[-1] == (rig.certificate(blocks[2]), (1,))


class TestASecondLeader:
    @pytest.fixture
    def rig(self):
        rig = Rig(protocol="three-chain", policy=ByParent)
        rig.blocks = rig.grow((0, 1), (1, 2))
        rig.entry = rig.certificate(rig.blocks[2])
        rig.receive(rig.entry)
        return rig

    @pytest.mark.parametrize("shows_entry", [True, False])
    def test_cannot_displace_a_timely_one_by_building_on_the_grandparent(self, rig, shows_entry):
        usurper = rig.block(rig.blocks[1], 3, author=2, timeouts=None)
        rig.propose(usurper, rig.entry if shows_entry else None)
        rightful = rig.propose(rig.block(rig.blocks[2], 3))
        assert rig.refused == ["wrong_leader"]
        assert rig.sent(Vote)[-1].digest == rightful.digest

    def test_leads_if_the_round_before_timed_out(self, rig):
        block = rig.propose(rig.block(rig.blocks[1], 3, author=2))
        assert rig.sent(Vote)[-1].digest == block.digest

    @pytest.mark.parametrize("safe", [True, False])
    def test_cannot_displace_a_block_that_waits_for_its_batches(self, safe):
        rig = Rig(policy=ByParent)
        blocks, batch = rig.grow((0, 1), (1, 2)), rig.batch(3, 0)
        waiting = rig.propose(rig.block(blocks[2], 3, batches=(batch.ref,)))
        rival = rig.block(blocks[1], 3, author=2, batches=(rig.batch(2, 0).ref,))
        rig.propose(rival if safe else rig.signers[2].block(replace(rival, timeouts=None)))
        rig.fire("batches")
        assert (1,) in rig.recipients(BatchRequest)
        rig.receive(BatchReply((batch,)))
        assert rig.sent(Vote)[-1].digest == waiting.digest


def test_an_unsafe_block_does_not_displace_its_authors_safe_one():
    rig = Rig()
    blocks, batch = rig.grow((0, 1), (1, 2)), rig.batch(3, 0)
    safe = rig.propose(rig.block(blocks[2], 3, batches=(batch.ref,)))
    rig.propose(rig.block(blocks[1], 3, timeouts=None))
    rig.receive(batch, 3)
    assert rig.refused == ["unsafe"]
    assert rig.sent(Vote)[-1].digest == safe.digest


@pytest.mark.parametrize(("at_s", "refused"), [(4.9, True), (5, False), (7, False), (7.1, True)])
def test_a_blocks_time_lies_between_its_parents_and_now(at_s, refused):
    rig = Rig()
    rig.now_s = 6.0
    parent = rig.propose(rig.block(None, 1, proposed_at_us=5_000_000))
    rig.propose(rig.block(parent, 2, proposed_at_us=int(at_s * 1e6)))
    assert rig.refused == ["bad_block"] * refused


def test_whoever_is_shown_the_end_of_a_round_tells_the_next_leader():
    rig = Rig(protocol="basic")
    block = rig.propose(rig.block(None, 1))
    rig.receive(rig.confirmation(Phase.COMMIT, rig.certificate(block)), 3)
    rig.receive(rig.timeouts(2, rig.certificate(block)), 3)
    assert rig.recipients(Confirmation) == rig.recipients(TimeoutCertificate) == [(1,)]


def test_a_stale_timeout_is_answered_once_however_often_it_comes():
    rig = Rig()
    rig.grow((0, 1), (1, 2))
    sent = len(rig.sends)
    for _ in range(10):
        rig.receive(rig.signers[3].timeout(1, rig.certificate(None)), 3)
    assert [(message.round, to) for message, to in rig.sends[sent:]] == [(1, (3,))]
