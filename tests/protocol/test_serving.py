"""A voter gets what it lacks in time, whatever the faulty ask its leader for."""

from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st
from rig import Rig

from replica.sync import outbox
from replica.wire.codec import wire_bytes
from replica.wire.messages import BatchReply, BatchRequest, BlockReply, BlockRequest, Proposal, Vote
from transport import links

TIMERS = ("serve_repairs", "serve_blocks", "serve_batches")


def serve_next(rig):
    """Fire the outbox's next timer. Gives whether there was one."""
    if waiting := [timer for timer in TIMERS if timer in rig.timers]:
        rig.fire(min(waiting, key=rig.timers.get))
    return bool(waiting)


def test_replies_are_paced_as_the_link_model_sends_them():
    assert outbox.REPLY_SHARE == links.REPLY_SHARE


def test_a_leader_serves_its_blocks_parent_ahead_of_other_requests():
    rig = Rig(me=1, bandwidth="100kbit")
    rig.fire("propose")
    first = rig.sent(Proposal)[0].block
    rig.receive(rig.certificate(first), 0)
    rig.fire("propose")
    for _ in range(20):
        rig.receive(BlockRequest(rig.certificate(first), 0), 2)
    rig.receive(BlockRequest(rig.certificate(first), 0), 3)
    rig.fire("serve_blocks")
    assert rig.recipients(BlockReply) == [(2,), (3,)]


@pytest.mark.parametrize(("length", "sent"), [(4, 4), (12, 2)])
def test_a_few_large_blocks_come_in_one_round_trip(length, sent):
    rig = Rig(bandwidth="50kbit")  # so that any block with a QC fills a reply
    blocks = rig.grow(*((i, i + 1) for i in range(length)))
    rig.receive(BlockRequest(rig.certificate(blocks[length]), 0), 2)
    while "serve_blocks" in rig.timers:
        rig.fire("serve_blocks")
    replies = rig.sent(BlockReply)
    assert [block.height for reply in replies for block in reply.blocks] == [*range(1, sent + 1)]
    assert len(replies) == sent - 1
    assert all(reply.certificate.digest == reply.blocks[-1].digest for reply in replies)


@pytest.mark.parametrize("has_just_committed", [False, True])
def test_a_voter_is_near_however_long_ago_the_last_commit_was(has_just_committed):
    rig = Rig(bandwidth="50kbit")
    rounds = [0, *range(1, 30, 2), *((30, 31) if has_just_committed else ())]
    blocks = rig.grow(*pairwise(rounds))
    assert bool(rig.committed_rounds) == has_just_committed
    rig.receive(BlockRequest(blocks[rounds[-1]].certificate, 0), 2)
    while serve_next(rig):
        pass
    assert [block.round for reply in rig.sent(BlockReply) for block in reply.blocks] == rounds[1:-1]


def test_a_repair_does_not_wait_for_a_burst_of_other_replies():
    rig = Rig(me=1, bandwidth="100Mbit")
    rig.receive(small := rig.batch(0, 0), 0)
    rig.receive(large := rig.batch(2, 0, bytes(300_000)), 2)
    assert rig.sent(Proposal)[0].block.batches == (small.ref,)
    rig.receive(BatchRequest((large.ref,)), 2)
    rig.receive(BatchRequest((large.ref,) * 3), 2)
    rig.receive(BatchRequest((small.ref,)), 3)
    assert rig.recipients(BatchReply) == [(2,)]
    rig.fire("serve_batches")
    assert rig.recipients(BatchReply)[:2] == [(2,), (3,)]


@pytest.mark.parametrize("spans", [1, 256])
def test_tiny_batches_do_not_make_a_long_reply(spans):
    rig = Rig(bandwidth="4Mbit")
    batches = [rig.batch_of_bytes(2, sequence, spans) for sequence in range(200)]
    for batch in batches:
        rig.receive(batch, 2)
    rig.receive(BatchRequest(tuple(batch.ref for batch in batches)), 2)
    while serve_next(rig):
        pass
    replies = rig.sent(BatchReply)
    assert [batch for reply in replies for batch in reply.batches] == batches
    assert max(map(wire_bytes, replies)) * 8 / 4e6 < rig.scenario.timeout / 60


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(1, 256)), max_size=8), st.booleans())
def test_a_backlog_counts_all_that_its_batches_take_to_send(shapes, restarts):
    rig = Rig()
    batches = [rig.batch_of_bytes(2, sequence, spans) for sequence, spans in shapes]
    for batch in batches:
        rig.receive(batch, 2)
    if restarts:
        rig.restart()
    mempool = rig.replica.mempool
    sent_bytes = sum(wire_bytes(rig.store.batch(ref)) for ref in mempool.held)
    assert sent_bytes <= mempool.backlog_bytes()[2] <= 1.5 * sent_bytes
    rivals = tuple(rig.batch(2, sequence).ref for sequence in range(3, 6))
    held = {ref.sequence: ref for ref in mempool.held}
    own = tuple(held.get(sequence) or rig.batch(2, sequence).ref for sequence in range(3))
    first = rig.propose(rig.block(None, 1, batches=own + rivals))
    rig.receive(rig.certificate(rig.propose(rig.block(first, 2))))
    assert mempool.backlog_bytes()[2] == 0


@pytest.mark.parametrize(
    ("limit", "at_once"), [({}, 5), ({"bandwidth": "1Gbit"}, 1), ({"engine": "processes"}, 1)]
)
def test_a_repair_is_paced_only_where_sending_takes_time(limit, at_once):
    rig = Rig(me=1, rate=10**6, **limit)
    rig.fire("propose")
    for sequence in range(3):
        for author in (0, 2, 3):
            rig.receive(rig.batch(author, sequence, bytes(450_000)), author)
    rig.receive(rig.certificate(rig.sent(Proposal)[0].block), 0)
    for _ in range(3):
        rig.receive(BatchRequest(rig.sent(Proposal)[1].block.batches), 2)
        assert len(rig.sent(BatchReply)) <= at_once + 1
    assert len(rig.sent(BatchReply)) >= at_once


def test_repairs_do_not_shut_out_a_peer_that_has_had_nothing():
    rig = Rig(me=1, bandwidth="100Mbit")
    rig.fire("propose")
    first = rig.sent(Proposal)[0].block
    for sequence in range(4):
        rig.receive(rig.batch(2, sequence, bytes(150_000)), 2)
        rig.receive(rig.batch(0, sequence, bytes(150_000)), 0)
    rig.receive(rig.certificate(first), 0)
    rig.receive(BatchRequest(rig.sent(Proposal)[1].block.batches), 2)
    rig.receive(BlockRequest(rig.certificate(rig.sent(Proposal)[1].block), 0), 3)
    rig.fire("serve_blocks")
    replies = [type(each) for each in rig.sent(BatchReply | BlockReply)]
    assert replies[:2] == [BatchReply, BlockReply]


def test_a_repair_is_not_put_last_for_what_its_peer_fetched_before():
    rig = Rig(me=1, bandwidth="100Mbit")
    rig.fire("propose")
    batches = [rig.batch(author, i, bytes(150_000)) for i in range(4) for author in (0, 2)]
    for batch in batches:
        rig.receive(batch, batch.author)
    rig.receive(BatchRequest(tuple(batch.ref for batch in batches[:6])), 3)
    while "serve_batches" in rig.timers:
        rig.fire("serve_batches")
    rig.receive(rig.certificate(rig.sent(Proposal)[0].block), 0)
    listed, before = rig.sent(Proposal)[1].block.batches, len(rig.sent(BatchReply))
    rig.receive(BatchRequest(listed), 2)
    rig.receive(BatchRequest(listed[:1]), 3)
    rig.fire("serve_repairs")
    assert rig.recipients(BatchReply)[before:] == [(2,), (3,)]


@pytest.mark.parametrize("owed", [1, 2])
def test_a_leader_is_asked_for_its_parent_though_it_owes_a_block(owed):
    rig = Rig()
    blocks = rig.chain(3)
    rig.receive(rig.certificate(blocks[owed - 1]))
    rig.propose(blocks[2])
    rig.propose(blocks[2])
    assert [request.target.round for request in rig.sent(BlockRequest)] == [owed, 2]


@pytest.mark.parametrize("in_a_row", [2, 3, 4])
def test_a_leaders_next_proposal_does_not_displace_its_parked_one(in_a_row):
    rig = Rig()
    hidden, *shown = rig.chain(1 + in_a_row)
    for block in shown:
        rig.propose(block)
    rig.receive(BlockReply((hidden,), rig.certificate(hidden), None))
    assert rig.sent(Vote)[-1].digest == shown[-1].digest


@given(
    earlier=st.lists(st.tuples(st.sampled_from([0, 2, 3]), st.integers(0, 40)), max_size=6),
    kind=st.sampled_from([BatchReply, BlockReply]),
)
def test_no_earlier_requests_hold_up_a_voter(earlier, kind):
    """Replica 3 is the voter. It may have been made to fetch much, and the others ask for all."""
    rig = Rig(me=1, bandwidth="100Mbit")
    rig.fire("propose")
    for sequence in range(12):
        for author in (0, 2, 3):
            rig.receive(rig.batch(author, sequence, bytes(150_000)), author)

    def propose():
        rig.receive(rig.certificate(rig.sent(Proposal)[-1].block), 0)
        if rig.sent(Proposal)[-1].round < rig.round:
            rig.fire("propose")
        return rig.sent(Proposal)[-1].block

    block = propose()
    assert len(block.batches) == 36
    for peer, replies in earlier:
        rig.receive(BatchRequest(block.batches), peer)
        rig.receive(BlockRequest(block.certificate, 0), peer)
        for _ in range(replies):
            serve_next(rig)
    for sequence in range(12, 24):
        for author in (0, 2, 3):
            rig.receive(rig.batch(author, sequence, bytes(150_000)), author)
    block = propose()
    for peer in (0, 2):
        rig.receive(BatchRequest(block.batches), peer)
        rig.receive(BatchRequest(block.batches), peer)
    asked_at_s = rig.now_s
    rig.sends.clear()
    if kind is BatchReply:
        rig.receive(BatchRequest(block.batches[:4]), 3)
    else:  # as it would ask an endorser, which is no repair
        rig.receive(BlockRequest(rig.certificate(None), 0), 3)
    wanted = 4 if kind is BatchReply else 1
    while rig.recipients(kind).count((3,)) < wanted:
        assert serve_next(rig)
    one_reply_s = 150_000 * 8 / 100e6 / outbox.REPLY_SHARE
    # In turn with the two repairs, after the reply in progress and one of each other flow.
    assert rig.now_s - asked_at_s < (3 * wanted + 4.5) * one_reply_s
