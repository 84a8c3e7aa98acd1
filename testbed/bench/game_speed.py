"""How much quicker the attacker's game of rounds is than the simulation."""

import time

from replica.byzantine.plan_language import Plan
from testbed.bench.figure import Effort, Figure
from testbed.campaigns.attack.candidates import PlanAttack, under_attack
from testbed.campaigns.attack.game import Board, Game
from testbed.campaigns.measure import Length, for_scoring, measure
from testbed.scenario import Scenario

_ATTACK = PlanAttack((3, 6, 9), Plan.parse("10 rounds aim idle and hide and late 0.1"))
_DURATION_S = 100
_GAMES_ON_A_BOARD = 10  # a search plays many, which share the board's round times


def against_the_simulation(effort: Effort) -> list[Figure]:
    """The CPU time that one attack takes in each. A policy's own work is the same in both."""
    figures, duration_s = [], _DURATION_S * effort.scale
    for policy in ("rr", "carousel", "referee"):
        base = for_scoring(Scenario(policy=policy))
        scenarios = [under_attack(base, _ATTACK, seed) for seed in range(effort.repeats)]
        simulated_ms = [_simulate_ms(scenario, duration_s) for scenario in scenarios]
        played_ms = [_play_ms(scenario, duration_s) for scenario in scenarios]
        name = f"an attack on {policy}: CPU to simulate it (ms)"
        figures.append(Figure(name, simulated_ms, "the game", played_ms, at_least=20))
    return figures


def _simulate_ms(scenario: Scenario, duration_s: float) -> float:
    began_s = time.process_time()
    measure(scenario, Length((0, duration_s)))
    return 1000 * (time.process_time() - began_s)


def _play_ms(scenario: Scenario, duration_s: float) -> float:
    began_s, board = time.process_time(), Board(scenario)
    for _ in range(_GAMES_ON_A_BOARD):
        Game(board, _ATTACK.attackers, _ATTACK.plan).play(until_s=duration_s)
    return 1000 * (time.process_time() - began_s) / _GAMES_ON_A_BOARD
