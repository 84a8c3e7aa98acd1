"""The Carousel paper, definition by definition and lemma by lemma, under `basic`."""

import os
from functools import partial
from itertools import combinations

import pytest
from helpers import grow, simulate

from replica.byzantine import STRATEGIES

N, F = 7, 2
# TESTBED_SIZES=4,7,10 tries every placement of f faulty replicas at each of those sizes.
PLACEMENTS = [
    faulty
    for n in map(int, os.environ.get("TESTBED_SIZES", "4").split(","))
    for faulty in combinations(range(n), n // 3)
] + [(1, 2)] * ("TESTBED_SIZES" not in os.environ)
BASIC = {"protocol": "basic", "delay": "10ms", "jitter": "5ms", "timeout": "300ms"}


@pytest.fixture
def basic(make_cluster):
    return partial(make_cluster, n=N, **BASIC)


def run(n=N, rate=0, duration=10, **options):
    return simulate(n=n, rate=rate, duration=duration, **BASIC, **options)


class TestLeaderBasedRound:
    def test_endorsement_a_certified_block_has_2f_plus_1_endorsers(self):
        assert {len(set(block.endorsers)) for block in run(duration=3).blocks} == {2 * F + 1}

    def test_agreement_returned_blocks_lie_on_one_chain(self, basic):
        cluster = basic(byzantine=["1:equivocate", "2:equivocate"])
        grow(cluster, 20, among=[0, 3, 4, 5, 6])
        assert len({tuple(cluster.chain(i)[:20]) for i in (0, 3, 4, 5, 6)}) == 1

    def test_progress_an_honest_leader_commits_its_own_round(self):
        blocks = run(policy="rr", duration=3).blocks[:10]
        assert [(b.round, b.author) for b in blocks] == [(r, r % N) for r in range(1, 11)]

    def test_blocking_a_round_whose_leader_is_absent_has_no_block(self):
        skipped = run(policy="rr", fault="0s crash 3").history.skipped
        assert [each.round for each in skipped[:4]] == [3, 10, 17, 24]

    def test_reputation_an_absent_replica_endorses_nothing(self):
        blocks = run(fault="0s crash 3").blocks
        assert set().union(*(block.endorsers for block in blocks)) == set(range(N)) - {3}


def test_pacemaker_every_round_comes_to_every_honest_replica(basic):
    cluster, seen = basic(policy="rr", fault="0s crash 3"), set()
    cluster.run_until(lambda: seen.add(cluster.round(0)) or cluster.round(0) == 20)
    assert seen == set(range(1, 21))


def test_algorithm_2_word_for_word():
    blocks = run(fault=["2s crash leader", "5s crash leader"]).blocks
    assert {block.elected_by for block in blocks[1:]} == {"reputation", "fallback"}
    for height, block in enumerate(blocks[1:], start=1):
        commit_head = blocks[height - 1]
        if commit_head.round != block.round - 1:
            assert (block.author, block.elected_by) == (block.round % N, "fallback")
        else:
            last_authors = list(dict.fromkeys(b.author for b in blocks[height - 1 :: -1]))[:F]
            assert block.author in set(commit_head.endorsers) - set(last_authors)


class TestLeaderUtilization:
    def test_after_a_commit_all_choose_one_leader_and_it_is_alive(self):
        summary = run(fault=["0s crash 4", "0s crash 6"]).summary
        assert (summary.rounds.skipped, summary.rounds.disputed) == (0, 0)

    def test_a_round_with_a_live_leader_comes_within_f_plus_2(self):
        """The worst case: the crashed replicas are the next in the fallback's order."""
        skipped = run(fault=["0s crash 1", "0s crash 2"]).history.skipped
        assert [each.round for each in skipped] == [1, 2]

    @pytest.mark.parametrize("down", PLACEMENTS, ids=str)
    @pytest.mark.parametrize(("apart_s", "slack"), [(0, 2), (0.17, 4), (2.03, 2)])
    def test_skipped_rounds_are_bounded_wherever_f_crash(self, down, apart_s, slack):
        f = len(down)
        faults = [f"{0.5 + apart_s * k:.2f}s crash {replica}" for k, replica in enumerate(down)]
        summary = run(n=3 * f + 1, fault=faults, duration=3 + apart_s * f, seed=sum(down)).summary
        judged = summary.properties.leader_utilization
        assert judged.verdict == "holds"
        assert max(epoch.skipped for epoch in judged.crashes) <= f + slack

    def test_round_robin_has_no_such_bound(self):
        judged = run(policy="rr", fault="1s crash 3").summary.properties.leader_utilization
        assert judged.verdict == "violated"


class TestChainQuality:
    @pytest.mark.parametrize("strategy", STRATEGIES)
    @pytest.mark.parametrize("allies", PLACEMENTS, ids=str)
    def test_an_honest_block_comes_in_every_5f_plus_2_rounds(self, strategy, allies):
        f = len(allies)
        finished = run(
            n=3 * f + 1, duration=2 + 2 * f, byzantine=[f"{i}:{strategy}" for i in allies]
        )
        judged = finished.summary.properties
        assert finished.summary.rounds.total > 5 * f + 2
        assert judged.chain_quality.longest_stretch_rounds <= 5 * f + 2
        assert judged.agreement.verdict == "holds"

    def test_without_excluding_the_last_authors_there_is_no_bound(self):
        summary = run(policy="carousel:exclude=0", byzantine=["1:grab", "4:grab"]).summary
        assert summary.properties.chain_quality.verdict == "violated"
