"""The game of rounds: that it agrees with the simulation, and that searching it finds attacks."""

from random import Random

import pytest

import testbed
from replica.byzantine.plan_language import Plan
from replica.leaders.retired.referee_v1 import RefereeV1
from testbed.campaigns.attack.candidates import PlanAttack, first_attackers, under_attack
from testbed.campaigns.attack.game import Board, Game, can_be_trusted
from testbed.campaigns.attack.plan_search import PlanSearch
from testbed.campaigns.attack.variations import Variations, simpler
from testbed.campaigns.measure import Length, for_scoring, measure

SLOW_HONEST_ROUNDS = "aim largest and hide and abstain after honest before honest"


@pytest.mark.parametrize(
    ("moves", "options"),
    [
        ("", {}),
        ("silent", {}),
        ("discard and late 0.5", {}),
        ("late 1.4", {"policy": "random"}),
        ("late 0.5 by 1 before honest", {"votes": "all"}),
        ("silent after honest", {"policy": "carousel"}),
        ("abstain", {"policy": "carousel"}),
        (SLOW_HONEST_ROUNDS, {"delay": "80ms"}),
        ("aim largest and hide and abstain after honest", {"votes": "all"}),
        ("aim largest and omit and snub 0.2", {"policy": "cometbft", "stake": "5,3,2,3,4,1,3"}),
        ("fork 2", {"protocol": "three-chain"}),
        ("fork 1", {"protocol": "three-chain", "votes": "next-leader"}),
    ],
)
def test_a_plan_does_about_the_same_in_the_game_and_in_the_simulation(moves, options):
    base = for_scoring(testbed.Scenario(**{"n": 7, "policy": "rr"} | options))
    attack = PlanAttack((2, 6), Plan.parse(f"7 rounds {moves}"))
    scenario = under_attack(base, attack, seed=1)
    played = Game(Board(scenario), attack.attackers, attack.plan).play(until_s=25)
    simulated = measure(scenario, Length((0, 25))).measurement.settled
    assert simulated.blocks > 15
    assert played.blocks == pytest.approx(simulated.blocks, rel=0.1, abs=3)
    assert played.honest_blocks == pytest.approx(simulated.honest, rel=0.1, abs=3)


def test_the_search_finds_the_weakness_planted_in_the_first_referee():
    base = for_scoring(testbed.Scenario(n=7, policy=RefereeV1, delay="25ms"))
    length = Length((8, 12))
    [(attack, _), *_] = PlanSearch(base, "honest-share", 10, length).run(rounds=60_000)
    later = measure(under_attack(base, attack, seed=0), length).measurement.settled
    assert later.blocks > 30
    assert later.honest / later.blocks < 0.25


class Careless(testbed.Policy):
    def initial_state(self, committee):
        return {"seen": []}

    def fold(self, state, block):
        state["seen"].append(block.author)
        return state

    def leader(self, round, chain):
        return (round + len(chain.state(self)["seen"]) // 3) % chain.n


@pytest.mark.parametrize(("policy", "trusted"), [(Careless, False), (RefereeV1, True)])
def test_a_policy_that_changes_its_states_is_still_handed_copies(policy, trusted):
    scenario = for_scoring(testbed.Scenario(n=4, policy=policy))
    assert can_be_trusted(scenario, (1,)) is trusted


def test_every_plan_that_the_search_can_make_reads_back_from_its_text():
    variations = Variations(testbed.Scenario(protocol="three-chain"), 3, Random(0))
    plans = variations.openings()
    for i in range(600):
        varied = (
            variations.varied(plans[-1], plans) if i % 9 else variations.pressed_on(plans[-1], 2)
        )
        plans.append(varied)
    plans += simpler(max(plans, key=lambda plan: len(plan.stages)))
    assert [Plan.parse(str(plan)) for plan in plans] == plans


def test_with_unequal_stakes_the_first_attackers_fill_the_fault_budget():
    committee = testbed.Scenario(stake="30,24,17,16,9,4").committee
    sets = first_attackers(committee, Random(0))
    assert committee.stake_of(sets[0]) == committee.fault_budget == 33
    assert all(map(committee.tolerates, sets))
    assert max(map(len, sets)) == committee.most_faulty
