from random import Random

import pytest

from transport.links import Disruption, Network, Uplink
from transport.topology import LAN, PAPER_REGIONS, wan


def uplink(bytes_per_s=None, source=0, **network):
    return Uplink(Network(LAN, **network), source, 4, bytes_per_s, "seed")


def test_the_wan_is_the_papers_five_regions_in_turn():
    topology = wan()
    assert [topology.region(i) for i in range(10)] == 2 * list(PAPER_REGIONS)
    assert topology.delay_s(0, 5) < 0.005
    assert 0.12 < topology.delay_s(2, 3) < 0.16  # Sydney to Stockholm, one way


def test_jitter_is_bounded_and_keeps_a_link_in_order():
    link = uplink(delay_s=0.1, jitter_s=0.05)
    sent_s = [i / 100 for i in range(500)]
    due_s = [link.route([1], 0, at_s)[0][1] for at_s in sent_s]
    delays_s = [due - sent for due, sent in zip(due_s, sent_s, strict=True)]
    assert due_s == sorted(due_s)
    assert 0.1 <= min(delays_s) < 0.11 < 0.14 < max(delays_s) <= 0.15


def test_a_link_stays_in_order_when_it_speeds_up():
    link = uplink()
    link.disrupt(Disruption(slow_s=((1, 2.0),)))
    assert link.route([1, 2], 0, 0.0) == [(1, 2.0), (2, 0.0)]
    link.disrupt(Disruption())
    assert link.route([1], 0, 1.0) == [(1, 2.0)]


def test_steady_links_keep_their_order_when_slowed():
    link, due_s = uplink(delay_s=0.5), []
    for now_s, slow_s in enumerate([(), ((1, 4.0),), (), ()]):
        link.disrupt(Disruption(slow_s=slow_s))
        assert link.is_steady == (now_s == 0)
        due_s += [at_s for _, at_s in link.route([1], 0, now_s)]
    assert due_s == [0.5, 5.5, 5.5, 5.5]


def test_a_steady_broadcast_arrives_as_if_routed():
    link = Uplink(Network(wan()), 3, 12, None, "seed")
    link.disrupt(Disruption(cuts=frozenset({(3, 7)})))
    groups = link.broadcast(2.0)
    arrivals = sorted((target, due_s) for targets, due_s in groups for target in targets)
    assert arrivals == link.route([i for i in range(12) if i != 3], 0, 2.0)
    assert (len(groups), len(arrivals)) == (5, 10)


@pytest.mark.parametrize("varying", [{"jitter_s": 0.1}, {"loss": 0.1}, {"bytes_per_s": 1000}])
def test_links_that_vary_are_not_steady(varying):
    assert not uplink(**varying).is_steady


def test_the_copies_of_a_broadcast_share_the_uplink():
    link = uplink(bytes_per_s=1000, delay_s=0.25)
    assert [due_s for _, due_s in link.route([1, 2, 3], 500, 0.0)] == [0.75, 1.25, 1.75]
    assert link.route([1], 500, 1.0) == [(1, 2.25)]


def test_other_messages_pass_a_reply_on_half_of_the_uplink():
    link = uplink(bytes_per_s=1000)
    assert link.route([1], 1000, 0.0, is_reply=True) == [(1, 2.0)]
    assert link.route([2], 250, 0.0) == [(2, 0.5)]
    assert link.route([1], 250, 0.0) == [(1, 2.0)]  # each link keeps its order
    assert link.route([3], 1000, 0.0) == [(3, 2.5)]  # half of it leaves after the reply
    assert link.route([2], 250, 0.0, is_reply=True) == [(2, 3.0)]


@pytest.mark.parametrize("seed", range(20))
def test_replies_and_other_messages_together_never_exceed_the_bandwidth(seed):
    random, link, now_s, sent = Random(seed), uplink(bytes_per_s=1000), 0.0, []
    for _ in range(40):
        now_s += random.expovariate(2)
        size_bytes, is_reply = random.randint(1, 800), random.random() < 0.5
        [(_, due_s)] = link.route([1 + is_reply], size_bytes, now_s, is_reply=is_reply)
        sent.append((now_s, due_s, size_bytes))
    for from_s, _, _ in sent:
        for _, to_s, _ in sent:
            within = sum(size for at_s, due_s, size in sent if from_s <= at_s and due_s <= to_s)
            assert within <= 1000 * max(to_s - from_s, 0) + 1e-6


def test_no_target_is_favoured_on_a_limited_uplink():
    link = uplink(bytes_per_s=1000)
    firsts = [link.route((1, 2, 3), 1, float(now_s))[0][0] for now_s in range(900)]
    assert all(250 < firsts.count(target) < 350 for target in (1, 2, 3))


def test_a_cut_is_one_way():
    there, back = uplink(source=0), uplink(source=1)
    for link in (there, back):
        link.disrupt(Disruption(cuts=frozenset({(0, 1)})))
    assert there.route([1, 2], 0, 0.0) == [(2, 0.0)]
    assert back.route([0], 0, 0.0) == [(0, 0.0)]


@pytest.mark.parametrize(("override", "arrive"), [(None, 9000), (0.5, 5000), (0.0, 10_000)])
def test_loss_takes_its_share(override, arrive):
    link = uplink(loss=0.1)
    link.disrupt(Disruption(loss=override))
    assert len(link.route([1] * 10_000, 0, 0.0)) == pytest.approx(arrive, abs=150)
