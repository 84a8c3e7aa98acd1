"""Referee's rules and its two theorems, on chains that are grown with no replicas."""

from collections import Counter
from itertools import combinations
from math import comb
from random import Random

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from replica.leaders import referee
from replica.leaders.bench_search import greedy
from replica.leaders.bench_search.scales import Gaps
from replica.leaders.chain import GENESIS, Chain, Link
from replica.leaders.folded_states import FoldedStates
from replica.leaders.referee import (
    Dispute,
    Referee,
    choose_bench,
    draw,
    record_for,
    time_rounds,
)
from replica.wire.committee import Committee

STAKES = st.lists(st.integers(1, 30), min_size=4, max_size=12).map(tuple)
RANDOMS = st.integers(0, 10**6).map(Random)


class Play:
    """Grows a chain under Referee. A round takes 0.1 s, and all that are up sign."""

    def __init__(self, stake=(1,) * 10, seed=0, depth=3, fork_depth=0):
        self.depth, self.fork_depth = depth, fork_depth
        self.committee = Committee(len(stake), stake)
        self.seed, self.states = seed, FoldedStates()
        self.head, self.round, self.now_s, self.skipped = GENESIS, 0, 0.0, []
        self.down, self.skips = set(), 0

    @property
    def chain(self):
        n, f, stake = self.committee.n, self.committee.f, self.committee.stake
        constants, heads = (n, f, self.seed, self.depth), (self.head, self.head)
        return Chain(*constants, *heads, (), stake, self.states, fork_depth=self.fork_depth)

    @property
    def record(self):
        return record_for(self.head.round + 2, self.chain)

    def leader(self, round):
        return Referee().leader(round, self.chain).leader

    def append(self, author, signers, skipped, at_s):
        self.round = self.head.round + len(skipped) + 1
        signers = tuple(sorted(signers))
        self.head = Link(
            self.head.height + 1, self.round, author, signers, tuple(skipped), self.head, at_s
        )

    def play(self, rounds, fails=lambda leader, after: False, late_s=lambda leader: 0, sign=None):
        """Gives how often each replica led."""
        led = Counter()
        for _ in range(rounds):
            self.round += 1
            leader, after = self.leader(self.round), self.leader(self.round + 1)
            led[leader] += 1
            self.now_s += 0.1 + late_s(leader)
            if leader in self.down or fails(leader, after):
                self.skipped.append(leader)
                self.skips += 1
            else:
                up = set(self.committee.everyone) - self.down
                self.append(leader, sign(leader) if sign else up, self.skipped, self.now_s)
                self.skipped = []
        return led


def some_faulty(committee, random):
    faulty = set()
    for replica in random.sample(committee.everyone, committee.n):
        if committee.tolerates({*faulty, replica}):
            faulty.add(replica)
    return faulty


@pytest.fixture
def short_terms(monkeypatch):
    monkeypatch.setattr(referee, "TERMS", (10, 20, 40))


class TestTheFloor:
    @settings(max_examples=60)
    @given(STAKES, RANDOMS)
    def test_the_honest_hold_most_of_the_pool_on_any_chain_at_all(self, stake, random):
        """Authors, signers, skipped leaders and times are all made up."""
        play, at_s = Play(stake), 0.0
        committee, everyone = play.committee, play.committee.everyone
        faulty, trouble = some_faulty(committee, random), random.choice((0.02, 0.2, 0.8))
        for _ in range(80):
            signers = random.sample(everyone, random.randint(1, committee.n))
            skipped = random.choices(everyone, k=random.randint(1, 3) * (random.random() < trouble))
            at_s += random.choice((0, 0.1, 0.1, 5))
            play.append(random.choice(everyone), signers, skipped, at_s)
            pool = play.record.basis.pool
            assert committee.is_quorum(pool)
            assert committee.stake_of(pool - faulty) > committee.stake_of(faulty)

    def test_the_draw_goes_by_stake(self):
        chain = Play((5, 4, 3, 3, 2, 1, 1)).chain
        pool = frozenset({0, 2, 3, 4, 6})
        drawn = Counter(draw(pool, round, chain) for round in range(6000))
        assert drawn.keys() == pool
        for replica in pool:
            assert drawn[replica] / 6000 == pytest.approx(chain.stake[replica] / 14, abs=0.02)


class TestSteering:
    """The faulty keep an alert going, choose the signers of every block, and foresee the draws."""

    def faulty_share(self, stake, faulty, blocks=600):
        play, led = Play(stake), []
        committee, everyone = play.committee, frozenset(range(len(stake)))
        play.append(min(everyone - faulty), everyone, [min(faulty)], 0)
        for _ in range(blocks):
            round = play.head.round + 1
            leader, signers = play.leader(round), everyone
            while (drawn := draw(signers, round + 2, play.chain)) not in faulty:
                if not committee.is_quorum(signers - {drawn}):
                    break
                signers -= {drawn}
            play.append(leader, signers, (), 0)
            led.append(leader in faulty)
        return sum(led) / blocks

    @pytest.fixture(autouse=True)
    def endless_alert(self, monkeypatch):
        monkeypatch.setattr(referee, "ALERT", 10**6)

    @pytest.mark.parametrize(
        ("stake", "faulty"),
        [
            ((1,) * 4, {3}),
            ((1,) * 10, {2, 5, 8}),
            ((10, *[1] * 21), {0}),
            ((5, 5, 4, 2, 2, 2), {3, 4, 5}),
        ],
    )
    def test_the_quota_keeps_them_under_half_of_the_blocks(self, stake, faulty, monkeypatch):
        share = self.faulty_share(stake, faulty)
        assert share < 0.5
        monkeypatch.setattr(referee, "MOST_BLOCKS_AHEAD", 10**6)
        assert self.faulty_share(stake, faulty) > share + 0.1

    @settings(max_examples=40)
    @given(STAKES, RANDOMS)
    def test_signers_never_win_a_turn_for_one_that_is_ahead_of_its_quota(self, stake, random):
        play = Play(stake)
        committee, everyone = play.committee, play.committee.everyone
        for _ in range(60):
            signers = random.sample(everyone, random.randint(1, committee.n))
            skipped = random.choices(everyone, k=not play.round or random.random() < 0.05)
            play.append(random.choice(everyone[:2]), signers, skipped, 0)
            record = play.record
            if record.basis.pool & referee.ahead_of_quota(record, committee):
                long_silent = referee.find_the_long_silent(play.head, committee)
                assert set(everyone) - record.basis.pool <= record.bench.union(
                    record.missing, long_silent
                )


class TestDisputes:
    @settings(max_examples=25)
    @given(st.sampled_from([4, 7, 10, 13]), RANDOMS)
    def test_the_faulty_can_make_it_skip_only_so_many_times(self, n, random):
        play = Play((1,) * n, seed=random.randrange(99))
        faulty, zeal = some_faulty(play.committee, random), random.choice((0.1, 0.5, 1))

        def fails(leader, after):
            return bool(faulty & {leader, after}) and not play.skipped and random.random() < zeal

        play.play(30 * n, fails)
        f = play.committee.f
        assert len(play.record.disputes) <= f + 1 + comb(f + 3, 3)
        if zeal == 1:
            assert play.record.bench == faulty

    @pytest.mark.parametrize("seed", range(2))
    def test_forkers_are_found_though_there_are_too_many_benches_to_weigh(self, seed, monkeypatch):
        """Each dispute has two honest parties, so the faulty are in no more than the rest."""
        monkeypatch.setattr(greedy, "SEARCH_EFFORT", 10 * 49**3)
        play, faulty = Play((1,) * 49, seed, fork_depth=2), set(Random(seed).sample(range(49), 16))
        play.play(3)
        for round in range(4, 700):
            leader, skipped, two = play.leader(round), [], (play.head.parent, play.head)
            if leader in faulty and not any(b.author in faulty or b.skipped_leaders for b in two):
                play.head, skipped = two[0].parent, [block.author for block in two]
            play.append(leader, range(49), skipped, round / 10)
        assert play.record.bench == faulty

    def test_those_that_no_search_settled_wait_in_bounded_number(self, monkeypatch):
        monkeypatch.setattr(referee, "SMALL_COMMITTEE", 0)
        monkeypatch.setattr(greedy, "SEARCH_EFFORT", 1)
        play, random = Play(), Random(0)
        while play.round < 400:
            play.append(0, range(10), random.sample(range(10), 2), 0)
            play.append(random.randrange(10), range(10), (), 0)
            if play.round < 200:  # to wait is not to be set aside, which only old ones are
                assert not play.record.disputes[0].relapses
        assert play.record.disputes[0].held_against(play.record.bench)
        assert 50 <= len(play.record.disputes) < 90

    def test_a_first_offence_benches_nobody_and_a_second_benches_the_common_party(self):
        play = Play(seed=1)
        play.play(60, fails=lambda leader, after: after == 4 != leader and play.skips < 1)
        assert (play.skips, play.record.bench) == (1, set())
        play.play(200, fails=lambda leader, after: after == 4 != leader)
        assert play.record.bench == {4}
        assert play.skips == 2

    def test_a_silent_whale_is_benched_whole(self):
        play = Play((30, *[2] * 35))
        play.play(300, fails=lambda leader, after: leader == 0)
        assert play.record.bench == {0}
        assert len(play.record.disputes) <= 3

    def test_what_an_outage_left_gives_way_to_what_the_faulty_do(self):
        play, random = Play(), Random(0)
        play.play(200, fails=lambda *_: not play.skipped and random.random() < 0.3)
        play.skips = 0
        play.play(400, fails=lambda leader, after: leader in (2, 5, 8))
        assert play.record.bench == {2, 5, 8}
        assert play.skips <= 11

    def test_those_whom_one_outage_benched_soon_return(self):
        play, random = Play(), Random(0)
        play.play(30, fails=lambda *_: not play.skipped and random.random() < 0.4)
        play.play(100)
        assert play.record.bench
        play.play(150)
        assert play.record.bench == set()

    def test_attackers_are_forgiven_once_and_one_dispute_benches_them_all_again(self):
        play, behaviour = Play(), {"fails": lambda leader, _: leader in (2, 5, 8)}
        play.play(150, **behaviour)
        assert play.record.bench == {2, 5, 8}
        disputes = len(play.record.disputes)
        play.play(2000, **behaviour)
        assert play.record.bench == {2, 5, 8}
        assert len(play.record.disputes) == disputes + 1
        assert not play.record.disputes[0].relapses

    def test_after_a_forgiveness_the_search_takes_up_the_bench_that_it_had_found(self, monkeypatch):
        monkeypatch.setattr(greedy, "SEARCH_EFFORT", 1)
        play, faulty = Play((1,) * 19), set(range(1, 19, 3))

        def drops(leader, after):
            return after in faulty and leader not in faulty and not play.skipped

        play.play(300, drops)
        assert play.record.bench == faulty
        play.play(420)
        assert play.record.bench == set()
        monkeypatch.setattr(greedy, "MOST_SWAPS", 1)
        play.skips = 0
        play.play(200, drops)
        assert (play.record.bench, play.skips) == (faulty, 1)

    @settings(max_examples=25)
    @given(st.sampled_from([4, 7, 10]), RANDOMS)
    def test_nor_can_they_go_on_failing_the_rounds_after_their_own(self, n, random):
        """With a tight timeout, they can do that by hiding their blocks."""
        play = Play((1,) * n, seed=random.randrange(99))
        faulty, f = some_faulty(play.committee, random), play.committee.f

        def fails(leader, after):
            return play.head.author in faulty and not (play.skipped or play.head.skipped_leaders)

        play.play(100 * n, fails)
        assert play.skips <= n + 1 + comb(f + 4, 4)

    def test_the_parents_author_is_benched_only_if_the_parties_cannot_be(self):
        play = Play((1,) * 4)
        for parties in ([0, 1], [0, 1], [1, 2]):
            play.append(3, range(4), (), 0)
            play.append(2, range(4), parties, 0)
            play.append(2, range(4), (), 0)
        assert play.record.bench == {1}
        play.append(3, range(4), (), 0)
        play.append(2, range(4), [0, 2], 0)
        assert play.record.bench == {3}
        assert "3 is left out: it may have caused" in Referee().explain(play.round + 2, play.chain)

    def test_a_first_offence_is_not_held_against_a_parents_author_that_is_only_slow(self):
        play = Play()
        play.append(4, range(10), (), 0)
        play.append(9, range(10), [1], 0)
        play.play(400)
        play.play(100, late_s=lambda leader: 5 * (leader == 4))
        assert "4 is left out: it had slow rounds" in Referee().explain(play.round + 2, play.chain)
        play.play(900, late_s=lambda leader: 5 * (leader == 4))
        assert play.record.standings[4].pardons == 1
        assert [each.parties for each in play.record.disputes] == [{1, 9}]

    def test_time_on_the_bench_does_not_wipe_an_attackers_pardons(self, monkeypatch):
        """Its disputes are forgotten just before the longest term ends, so it leaves the bench."""
        monkeypatch.setattr(referee, "TERMS", (40, 160))
        play, pardons = Play((1,) * 4), []
        for _ in range(5000):
            play.play(1, fails=lambda leader, _: leader == 2)
            pardons.append(play.record.standings[2].pardons)
        assert pardons == sorted(pardons)
        assert pardons[-1] > 5

    def test_on_a_fast_network_what_they_cost_after_each_pardon_dwindles(self):
        """A round takes a five-hundredth of the timeout."""
        play, behaviour = Play((1,) * 4), {"fails": lambda leader, after: 2 in (leader, after)}
        play.play(30_000, **behaviour)
        play.skips = 0
        play.play(30_000, **behaviour)
        assert 500 * play.skips < 30_000 / 10

    def test_a_dropped_block_does_not_make_an_old_restart_outrank_newer_disputes(self):
        play = Play((1,) * 4)
        everyone, without_0 = range(4), range(1, 4)
        for skipped in ([0], [], [0]):
            play.append(1, without_0, skipped, 0)
        assert play.record.disputes[0].leader_was_missing
        play.append(2, everyone, (), 0)
        play.append(3, everyone, [0], 0)
        assert not any(each.leader_was_missing for each in play.record.disputes)

    @settings(max_examples=40)
    @given(RANDOMS)
    @example(Random(12))  # the newest dispute has a benched party, and ends a first offence
    def test_the_bench_always_settles_each_new_dispute_but_first_offences(self, random):
        play = Play()
        for _ in range(40):
            skipped = random.choices(range(10), k=random.random() < 0.3)
            play.append(random.randrange(10), range(10), skipped, 0)
            record = play.record
            let_off = {each for each in record.disputes if not each.held_against(record.bench)}
            assert let_off <= referee.first_offences(record)

    @pytest.mark.parametrize(
        ("skipped", "fork_depth", "parties", "missing"),
        [
            ([1], 0, {1, 9}, {1}),
            ([1, 2], 0, {1, 2}, {2}),
            ([1, 2, 3, 4], 0, {1, 2}, {2}),
            ([1, 2], 2, {1, 2, 9}, {2}),
        ],
    )
    def test_the_parties_lead_the_first_two_rounds(self, skipped, fork_depth, parties, missing):
        play = Play(fork_depth=fork_depth)
        play.append(9, range(10), skipped, 0)
        assert [each.parties for each in play.record.disputes] == [parties]
        assert play.record.missing == missing

    def test_the_second_leader_by_the_pool_before_is_a_party_too(self):
        """The first may have built on the block before the parent, and its votes gone there."""
        play = Play()
        play.append(9, range(10), [0], 0)
        play.append(9, range(10), (), 0)
        other = play.leader(play.round + 3)
        play.append(9, set(range(10)) - {other}, (), 0)
        first, second = play.leader(play.round + 1), play.leader(play.round + 2)
        play.append(second, range(10), [first], 0)
        assert other not in (first, second)
        assert play.record.disputes[0].parties == {first, second, other}

    def test_under_basic_they_are_the_first_leader_and_the_one_before_and_no_alert_follows(self):
        play = Play(depth=1)
        play.append(8, range(10), [3], 0)
        play.append(9, range(3, 10), [1, 2], 0)
        assert [each.parties for each in play.record.disputes] == [{1, 8}, {3}]
        assert play.record.missing == {1, 3}
        assert play.record.basis.pool >= {0, 2}

    def test_they_are_found_even_if_the_block_cannot_record_so_many_skipped_rounds(self):
        play = Play((1,) * 31)
        play.play(5)
        leaders = [play.leader(round) for round in range(6, 20)]
        play.head = Link(6, 20, 0, tuple(range(31)), tuple(leaders[-10:]), play.head, 0)
        assert play.record.disputes[0].parties == set(leaders[:2]) != set(leaders[-10:-8])

    @pytest.mark.parametrize(("depth", "disputes"), [(3, 1), (1, 2)])
    def test_in_a_chained_protocol_skips_one_block_apart_are_one_dispute(self, depth, disputes):
        play = Play(depth=depth)
        play.append(9, range(2, 10), [0], 0)
        play.append(8, range(2, 10), [1], 0)
        assert len(play.record.disputes) == disputes
        assert play.record.missing == {0, 1}


@pytest.mark.usefixtures("short_terms")
class TestCrashes:
    @pytest.mark.parametrize("n", [4, 10])
    def test_a_crashed_replica_costs_one_round_however_long_it_is_down(self, n):
        play = Play((1,) * n)
        play.down = {1}
        play.play(100)
        skips = play.skips
        assert 1 <= skips <= 2
        assert play.play(100 * n)[1] == 0

    def test_it_costs_few_even_when_slow_replicas_want_all_the_room(self):
        play = Play()
        play.down = {1}
        play.play(2000, late_s=lambda leader: 0.5 * (leader > 6))
        assert 2 <= play.skips <= 5

    def test_it_costs_few_even_when_the_others_keep_restarting(self):
        play, turns = Play((1,) * 7), []
        for restart in range(90):
            play.down = {6, restart % 6}
            turns.append(play.play(20)[6])
            play.down = {6}
            turns.append(play.play(20)[6])
        assert sum(turns) <= 8
        assert sum(turns[90:]) == 0

    def test_its_turns_in_the_fallback_do_not_pile_up_as_disputes(self):
        play = Play((1,) * 4)
        play.down = {2}
        for stall in range(100):
            play.play(100)
            play.play(10 + stall % 4, fails=lambda *_: True)
        old = [each for each in play.record.disputes if each.round < play.round - 300]
        assert old
        assert max(Counter((each.parties, each.parent_author) for each in old).values()) <= 2

    def test_old_disputes_after_different_authors_are_no_repeats(self):
        """A bench that one of them rules out could otherwise return, and give it the lead again."""
        play = Play((1,) * 7)
        play.down = {6}
        for author in (0, 0, 0, 1, 2):
            play.append(author, range(6), (), 0)
            play.append(4, range(6), [5, 6], 0)
        play.play(400)
        assert [each.parent_author for each in play.record.disputes] == [2, 1, 0, 0]

    def test_nor_are_those_in_which_another_replica_failed(self):
        play = Play((1,) * 7)
        for skipped in ([5, 6], [5, 6], [6, 5], [6, 5]):
            play.append(0, range(5), (), play.now_s + 0.1)
            play.now_s += 0.2
            play.append(4, range(5), skipped, play.now_s)
        play.down = {5, 6}
        play.play(400)
        play.down = {6}
        play.play(50)
        assert [each.failed_leader for each in play.record.disputes] == [6, 6]

    def test_a_vote_from_before_a_long_skip_does_not_show_that_it_is_back(self):
        play = Play((1,) * 31)
        play.play(5)
        failed = play.leader(7)
        others = [i for i in range(31) if i != failed]
        play.head = Link(6, 20, others[0], tuple(range(31)), tuple(others[:10]), play.head, 0)
        assert play.record.missing == {failed}

    def test_it_leads_again_soon_after_it_is_back(self):
        play = Play()
        play.down = {1}
        play.play(100)
        play.down = set()
        play.play(25)
        assert play.record.basis.pool == set(range(10))

    def test_one_failure_takes_a_whole_region_out(self):
        play = Play((1,) * 31)
        play.down = set(range(0, 31, 4))
        play.play(500)
        assert len(play.record.disputes) <= 2

    def test_the_quota_does_not_give_turns_back_to_a_third_that_is_down(self):
        play = Play((1,) * 31)
        play.down = set(range(0, 30, 3))
        play.play(500)
        assert play.skips <= 4

    def test_one_that_is_too_far_to_sign_leads_again_after_anothers_crash(self):
        play = Play()
        play.down = {1}
        play.play(100, sign=lambda _: range(2, 9))
        play.down = set()
        play.play(200, sign=lambda _: range(1, 8))
        assert play.play(100, sign=lambda _: range(1, 8)).keys() == set(range(10))

    def test_in_an_alert_the_longest_silent_are_left_out_first(self):
        """A missing replica has taken one of the three places."""
        play = Play()
        play.append(9, range(1, 10), [0], 0)
        play.append(9, {1, 2, 3, 4, 5, 6, 9}, (), 0)
        play.append(9, {3, 4, 5, 6, 9}, (), 0)
        assert play.record.basis.pool == {1, 2, 3, 4, 5, 6, 9}

    def test_a_restarted_replica_gives_its_room_back_at_once(self):
        play = Play()
        play.play(30, late_s=lambda leader: 0.01 * (leader == 1))
        play.append(9, range(2, 10), [1], play.now_s)
        assert play.record.bench == {1}
        play.append(9, range(10), (), play.now_s + 0.1)
        assert play.record.bench == set()

    def test_a_rolling_restart_costs_few_rounds_after_the_first(self):
        play = Play((1,) * 30)
        for replica in range(30):
            play.down = {replica}
            play.play(30)
        assert play.skips <= 8  # about 20 replicas would be drawn while they are down


class TestSlowness:
    def test_with_no_fault_turns_follow_stake_though_some_never_sign(self):
        play, random = Play((6, 3, 3, 2, 2, 2, 1, 1)), Random(0)
        led = play.play(3000, late_s=lambda _: random.uniform(0, 0.08), sign=lambda _: range(4))
        for replica, stake in enumerate(play.committee.stake):
            assert led[replica] / 3000 == pytest.approx(stake / 20, abs=0.025)

    def test_the_slow_are_benched_and_those_a_little_slower_are_not(self):
        play = Play()
        play.play(300, late_s=lambda leader: {4: 0.3, 6: 0.01}.get(leader, 0))
        assert play.record.bench == {4}

    @pytest.mark.parametrize("blocks_since_review", [0, 7, 13])
    def test_very_late_blocks_bring_the_review_forward(self, blocks_since_review):
        play = Play()
        play.play(101 + blocks_since_review)
        play.play(1, late_s=lambda _: 0.9)
        assert play.record.reviewed_height == 101
        play.play(1, late_s=lambda _: 0.2)
        assert play.record.reviewed_height == play.head.height

    def test_those_benched_for_a_small_gain_make_room_for_an_outage(self):
        play, behaviour = Play((1,) * 16), {"late_s": lambda leader: 0.08 * (leader < 5)}
        play.play(600, **behaviour)
        assert play.record.bench == set(range(5))
        play.down = {6, 9, 12, 15}
        play.play(200, **behaviour)
        assert len(play.record.disputes) <= 2
        assert play.record.basis.pool.isdisjoint(play.down)

    @pytest.mark.parametrize(("n", "bench"), [(10, {0, 1, 2}), (16, set())])
    def test_an_alert_with_nobody_missing_raises_the_price_only_in_a_large_committee(
        self, n, bench
    ):
        play, behaviour = Play((1,) * n), {"late_s": lambda leader: 0.08 * (leader < n // 3)}
        play.play(600, **behaviour)
        play.play(100, lambda *_: not play.skips, **behaviour)
        assert referee.is_alert(play.record, play.head)
        assert play.record.bench == bench

    def test_the_late_are_benched_even_after_they_have_framed_others(self):
        play, faulty, victims = Play(), {2, 5, 8}, {0, 1, 3}

        def framing(leader):
            return 0.9 * (leader in victims and play.head.author in faulty)

        play.play(200, late_s=framing)
        play.play(300, late_s=lambda leader: 0.1 * (leader in faulty) + framing(leader))
        assert play.record.bench == faulty

    @pytest.mark.parametrize("seed", range(3))
    def test_so_are_those_whose_hidden_blocks_slow_the_round_after(self, seed):
        play, faulty = Play(seed=seed), {2, 5, 8}
        play.play(3)
        play.play(300, late_s=lambda _: 0.3 * (play.head.parent.author in faulty))
        assert play.record.bench == faulty

    @pytest.mark.parametrize("n", [10, 13, 31])
    @pytest.mark.parametrize("seed", range(3))
    def test_and_those_that_are_late_only_after_two_honest_blocks(self, n, seed):
        """Each is then in no more of the long gaps of three authors than an honest replica is."""
        play, faulty = Play((1,) * n, seed), set(range(1, n - 1, 3))
        play.play(3)

        def late_s(leader):
            authors = {play.head.author, play.head.parent.author}
            return 0.9 * (leader in faulty and not authors & faulty)

        play.play(40 * n, late_s=late_s)
        assert play.record.bench == faulty

    @settings(max_examples=40)
    @given(STAKES, RANDOMS)
    def test_in_a_small_committee_no_timings_hide_the_cheapest_bench(self, stake, random):
        play = Play(stake)
        committee, everyone = play.committee, play.committee.everyone
        timings = {
            frozenset(random.choices(everyone, k=3)): Gaps(1000, random.choice((0, 10**8, 10**9)))
            for _ in range(80)
        }
        record = play.record._replace(timings=timings)
        scales = referee.scales_for(record, committee, referee.PRICE)
        subsets = (set(ids) for size in everyone for ids in combinations(everyone, size))
        benches = (each for each in subsets if committee.is_quorum(set(everyone) - each))
        cheapest = min(map(scales.bench_of, benches))
        assert choose_bench(record, play.head, committee).bench == cheapest.members

    def test_small_attackers_cannot_hide_behind_a_large_victim(self):
        play, faulty = Play((7, 3, 3, 2, 2, *[1] * 8)), set(range(5, 13))
        for round in range(1, 400):
            leader, after = play.leader(round), play.leader(round + 1)
            play.now_s += 0.01
            claimed_s = play.now_s
            if leader in faulty:
                play.now_s += 0.85 if 0 in (play.head.author, after) else 0.1
                claimed_s = claimed_s if after == 0 != play.head.author else play.now_s
            play.append(leader, range(13), (), claimed_s)
        assert play.record.bench == faulty

    @pytest.mark.parametrize("seed", range(8))
    def test_nor_behind_one_that_relapses_have_put_on_the_bench(self, seed):
        """Benching the victim settles all four disputes, and leaves room for two attackers."""
        play, random, faulty = Play((25, 11, 10, 10, *[1] * 27)), Random(seed), range(4, 31)
        disputes = [Dispute(1, 0, frozenset({0, i}), False, 1) for i in random.sample(faulty, 4)]
        for author in random.choices(range(31), play.committee.stake, k=600):
            pair = {play.head.author, author}
            if pair <= {0, 1, 2, 3}:
                play.now_s += 0.01
            else:
                play.now_s += 0.9 if 0 in pair else 0.15
            play.append(author, range(31), (), play.now_s)
        record = play.record._replace(bench=frozenset(), timings={}, reviewed_height=1)
        record = time_rounds(record._replace(disputes=tuple(disputes)), play.head)
        assert choose_bench(record, play.head, play.committee).bench == set(faulty)

    @settings(max_examples=40)
    @given(STAKES, RANDOMS)
    def test_on_random_timings_it_finds_a_bench_as_cheap_as_the_faulty(self, stake, random):
        """The faulty make up the time beside each of their blocks, and a few disputes."""
        play = Play(stake + stake)
        committee, everyone = play.committee, play.committee.everyone
        faulty = some_faulty(committee, random)
        timings = {}
        for pair in combinations(everyone, 2):
            gap_us = random.choice((10, 30, 300)) if faulty.intersection(pair) else 10
            weight = 100 * committee.stake[pair[0]] * committee.stake[pair[1]]
            timings[frozenset(pair)] = Gaps(weight, weight * gap_us)
        parties = [{i, random.choice(everyone)} for i in random.choices(sorted(faulty), k=3)]
        disputes = tuple(Dispute(1, min(each), frozenset(each), False, 1) for each in parties)
        record = play.record._replace(timings=timings, disputes=disputes)
        for _ in range(3):
            record = choose_bench(record, play.head, committee)
        scales = referee.scales_for(record, committee, referee.PRICE)
        assert scales.bench_of(record.bench).cost <= scales.bench_of(faulty).cost

    def test_huge_old_gaps_of_benched_victims_do_not_hide_small_delays(self):
        """Rounds take 2 ms, or 6 ms beside an attacker. Three victims were framed with 1.8 s."""
        play, faulty, victims = Play(), {2, 5, 8}, {0, 1, 3}
        timings = {}
        for pair in combinations(range(10), 2):
            is_old, has_attacker = bool(victims & set(pair)), bool(faulty & set(pair))
            gap_us = (1_800_000 if is_old else 6000) if has_attacker else 2000
            weight = 1000 if is_old else 4000
            timings[frozenset(pair)] = Gaps(weight, weight * gap_us)
        record = play.record._replace(timings=timings, bench=frozenset(victims))
        assert choose_bench(record, play.head, play.committee).bench == faulty

    def test_old_disputes_of_honest_restarts_do_not_shield_a_late_attacker(self):
        play = Play((1,) * 4)
        for _ in range(2):
            play.down = {1}
            play.play(30)
            play.down = set()
            play.play(30)
        assert play.record.bench == {1}
        play.play(100, late_s=lambda leader: 0.8 * (leader == 3))
        assert play.record.bench == {3}

    def test_nor_do_those_of_an_outage_while_the_attackers_filled_the_bench(self):
        play, behaviour = Play(), {"late_s": lambda leader: 0.8 * (leader in (3, 6, 9))}
        play.play(200, **behaviour)
        play.down = {0, 1, 2}
        play.play(100, **behaviour)
        assert any(dispute.leader_was_missing for dispute in play.record.disputes)
        play.down = set()
        play.play(300, **behaviour)
        assert play.record.bench == {3, 6, 9}

    def test_nor_do_new_ones_that_an_attacker_opened_by_hiding_its_block(self):
        play = Play((1,) * 4)
        for _ in range(2):
            for author, skipped in ((3, []), (2, [0, 1]), (2, [])):
                play.append(author, range(4), skipped, 0)
        assert play.record.bench in ({0}, {1})
        play.play(40, late_s=lambda leader: 0.8 * (leader == 3))
        assert play.record.bench == {3}

    def test_not_even_if_it_is_only_a_little_late(self):
        play = Play((1,) * 4)
        for _ in range(2):
            for author, skipped in ((3, []), (2, [0, 1]), (2, [])):
                play.append(author, range(4), skipped, play.now_s)
            play.play(100)  # so that the two disputes are not of one spell
        assert play.record.bench in ({0}, {1})
        play.play(300, late_s=lambda leader: 0.03 * (leader == 3))
        assert play.record.bench == {3}

    def test_what_widening_saves_does_not_set_the_disputes_of_others_aside(self):
        play = Play(seed=1)
        for _ in range(2):
            for parent_author, parties in ((4, [0, 2]), (3, [1, 2]), (0, [4, 5]), (8, [6, 7])):
                for author, skipped in ((parent_author, []), (9, parties), (9, [])):
                    play.append(author, range(10), skipped, play.now_s)
            play.play(250)
        play.play(300, late_s=lambda leader: 3 * (leader == 8))
        assert 8 in play.record.bench
        assert all(each.held_against(play.record.bench) for each in play.record.disputes)

    def test_attackers_that_relapse_are_let_off_ever_more_seldom(self, monkeypatch):
        """Benching three slow honest replicas in their place would be far quicker."""
        monkeypatch.setattr(referee, "TERMS", (10**6,))
        play, skips = Play(), []
        for _ in range(8):
            play.skips = 0
            play.play(1000, lambda leader, _: leader in (3, 6, 9), lambda leader: leader < 3)
            skips.append(play.skips)
        assert sum(skips[4:]) < sum(skips[:4]) / 2

    def test_honest_relapses_shield_late_attackers_only_about_as_long_as_they_went_on(self):
        play, behaviour = Play(), {"late_s": lambda leader: 0.8 * (leader in (3, 6, 9))}
        for _ in range(2):
            play.play(300, **behaviour)
            play.play(100, lambda leader, after: {leader, after} <= {0, 1, 2}, **behaviour)
        assert any(dispute.relapses for dispute in play.record.disputes)
        play.play(300, **behaviour)
        assert play.record.bench != {3, 6, 9}
        play.play(200, **behaviour)
        assert play.record.bench == {3, 6, 9}

    @pytest.mark.parametrize("seed", range(3))
    def test_those_framed_while_all_rounds_were_slow_return_once_the_pool_is(
        self, seed, monkeypatch
    ):
        monkeypatch.setattr(referee, "TERMS", (10**6,))
        play, faulty, victims = Play(seed=seed), {3, 6, 9}, {0, 1, 2}

        def framing(leader):
            pair = {leader, play.head.author}
            return 0.3 * bool(pair & faulty and pair & victims)

        play.play(200, late_s=framing)
        while play.record.bench != victims:
            play.play(20, late_s=framing)
        kept_s = (
            sum(g.total_us for pair, g in play.record.timings.items() if victims & {*pair}) / 1e9
        )
        led = play.play(6000, late_s=lambda leader: 0.06 * (leader in faulty) - 0.09)
        assert play.record.bench == faulty
        assert 0.06 * sum(led[i] for i in faulty) < 2 * kept_s

    def test_their_gaps_wear_off_even_if_the_attackers_stay_under_the_price(self):
        play, faulty, victims = Play(), {3, 6, 9}, frozenset({0, 1, 2})
        play.play(19)
        timings = {victims: Gaps(10_000, 10_000 * 300_000)}
        for authors in map(frozenset, combinations(range(3, 10), 3)):
            timings[authors] = Gaps(3000, 3000 * (105_000 if authors & faulty else 100_000))
        record = play.record._replace(timings=timings, bench=victims)
        worn = referee.wear_off(record, play.head, play.committee).timings
        assert worn[victims].mean_us < 299_000

    @pytest.mark.parametrize("slow_s", [0, 0.02, 0.2])
    def test_retrying_very_late_attackers_costs_at_most_the_pools_loss(self, slow_s, monkeypatch):
        """Rounds take 10 ms. Three attackers fill the bench, and three honest replicas are slow."""
        monkeypatch.setattr(referee, "TERMS", (10**6,))
        play, faulty = Play(), (3, 6, 9)

        def late_s(leader):
            return 0.9 * (leader in faulty) + slow_s * (leader < 3) - 0.09

        play.play(500, late_s=late_s)
        led = play.play(5000, late_s=late_s)
        assert 0.9 * sum(led[i] for i in faulty) <= slow_s * 5000 * 3 / 7

    def test_forged_times_do_not_set_true_disputes_aside(self):
        """Two attackers are benched. The third dates its blocks ahead after those of victims."""
        play = Play()
        play.play(500, fails=lambda leader, _: leader in (2, 5))
        assert play.record.bench == {2, 5}
        victims = {1, 4, 6}
        assert all(victims.isdisjoint(each.parties) for each in play.record.disputes)
        for _ in range(1000):
            leader, head = play.leader(play.head.round + 1), play.head
            play.now_s += 0.1
            ahead_s = leader == 8 and head.author in victims
            play.append(leader, range(10), (), max(play.now_s + ahead_s, head.proposed_at_s))
            assert all(each.held_against(play.record.bench) for each in play.record.disputes)

    @pytest.mark.usefixtures("short_terms")
    @pytest.mark.parametrize("pace_s", [-0.1, 0, 100])
    def test_terms_grow_and_are_counted_in_rounds_whatever_blocks_say_of_time(self, pace_s):
        play, benched = Play(), Counter()
        while (pardons := play.record.standings[4].pardons) < 3 and play.round < 2000:
            benched[pardons] += 4 in play.record.bench
            play.play(1, late_s=lambda leader: 5000 * (leader == 4) + pace_s)
        # A pardon waits for the next review.
        assert [benched[pardons] // 20 * 20 for pardons in range(3)] == [100, 200, 400]
        play.play(560)  # the longest term, besides any more rounds on the bench
        assert play.record.standings[4].pardons == 0


def test_the_last_rounds_block_has_no_say_and_a_stall_ends_in_the_fallback():
    play = Play()
    play.play(30)
    play.play(2, fails=lambda *_: play.round == 31)
    assert record_for(33, play.chain).disputes == ()
    assert record_for(34, play.chain).disputes
    assert Referee().leader(63, play.chain) == (1, "fallback")


@settings(max_examples=30)
@given(RANDOMS)
def test_nor_does_that_block_decide_whether_a_stall_is_over(random):
    """Or the replica that collects its votes might be no party to the dispute over it."""
    play, ways = Play((1,) * 4), set()
    for _ in range(60):
        skipped = random.choices(range(4), k=random.choice((0, 1, 12)))
        without_it = Referee().leader(play.round + len(skipped) + 2, play.chain)
        play.append(random.randrange(4), range(4), skipped, 0)
        assert Referee().leader(play.round + 1, play.chain) == without_it
        ways.add(without_it.elected_by)
    assert ways == {"reputation", "fallback"}


@pytest.mark.parametrize(
    ("depth", "fork_depth", "row"), [(1, 0, 1), (3, 0, 2), (3, 2, 3), (4, 2, 3)]
)
def test_a_stall_ends_with_the_row_of_blocks_that_commits(depth, fork_depth, row):
    play, ways = Play(depth=depth, fork_depth=fork_depth), []
    for skipped in ([0] * 30, [], []):
        play.append(0, range(10), skipped, 0)
        ways.append(Referee().leader(play.round + 2, play.chain).elected_by)
    assert ways.index("reputation") == row - 1


def test_a_long_skip_in_a_stall_is_laid_to_the_leaders_of_the_fallback():
    play = Play(depth=4, fork_depth=2)
    play.append(9, range(10), [9] * 38, 0)
    play.append(9, range(10), (), 0)
    play.head = Link(3, 53, 3, tuple(range(10)), (0, *[1] * 4, *[2] * 4, 3), play.head, 0)
    assert play.record.disputes[0].failed_leader == 0


def test_where_a_commit_needs_four_rounds_a_turn_in_a_stall_lasts_four():
    play = Play(depth=4)
    assert [play.leader(round) for round in range(44, 53)] == [1] * 4 + [2] * 4 + [3]
    assert "(turns of 4 rounds: 11 mod 10) names 1." in Referee().explain(47, play.chain)


@pytest.mark.parametrize("faulty", [{3, 6, 9}, {0, 2, 4}, {5, 6, 7}])
def test_attackers_cannot_keep_a_stall_going_by_dropping_the_blocks_that_would_end_it(faulty):
    """They also spoil the round after each of theirs, by hiding its certificate for a while."""
    play, before = Play(fork_depth=2), None
    for round in range(20, 60):
        leader, how = Referee().leader(round, play.chain)
        if how != "fallback":
            return
        if leader in faulty and before not in faulty:
            for _ in range(2):
                play.head = play.head.parent or play.head
        if before not in faulty:
            play.append(leader, range(10), [0] * (round - play.head.round - 1), 0)
        before = leader
    pytest.fail("the stall outlasted a whole rotation")


def test_it_says_why_each_replica_is_left_out():
    play = Play()
    play.down = {1}
    play.play(200, fails=lambda leader, _: leader == 7, late_s=lambda leader: leader == 4)
    reason = Referee().explain(play.round + 1, play.chain)
    assert "1 is left out: it missed a turn, and has not been seen since." in reason
    assert "7 is left out: it may have caused a skipped round." in reason
    assert "4 is left out: it had slow rounds next to its blocks." in reason


def test_a_first_offence_is_not_given_as_the_reason():
    play = Play()
    play.append(4, range(10), [1], 0)
    play.play(400)
    play.play(100, late_s=lambda leader: 5 * (leader == 4))
    assert [each.parties for each in play.record.disputes] == [{1, 4}]
    assert "4 is left out: it had slow rounds" in Referee().explain(play.round + 2, play.chain)


def test_it_says_who_is_left_out_in_an_alert():
    play = Play()
    play.append(9, range(10), [0], 0)
    for _ in range(9):
        play.append(9, {0, 1, 2, 3, 4, 5, 6, 7, 9}, (), 0)
    reason = Referee().explain(play.round + 2, play.chain)
    assert "9 is left out: it has written more than its quota of blocks." in reason
    assert "8 is left out: it has not signed lately." in reason
