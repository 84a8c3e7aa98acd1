"""The standard conditions that `testbed score` puts a policy through, as scenarios."""

from collections.abc import Sequence
from random import Random

from replica.wire.committee import Committee
from testbed.campaigns.adversaries import draw_faulty, faulty_among
from testbed.campaigns.measure import cycle_s, longest_run_s
from testbed.campaigns.seating import seated
from testbed.scenario import Scenario
from testbed.scenario.scenario import FAULT_OPTIONS

CONDITIONS = {
    "none": "No fault.",
    "crashes": "The faulty replicas crash one by one, in the first 12 timeouts.",
    "flaky": "They are up for about 20 timeouts, then down for about 5, again and again.",
    "slow": "Their links take 0.3 timeouts longer.",
    "partition": "They are cut off for 15 timeouts of every 60.",
    "outage": "One region is down for 20 timeouts of every 60.",
    "stake": "The k-th largest stake is 1/k of the largest, and the faulty replicas crash.",
    "mainnet": "Of every 107 replicas, four miss 11 to 17% of their turns and propose a fifth of a "
    "timeout late, and six miss 1 to 4%. There is at least one of each, and all count as honest.",
    "silent": "The faulty replicas vote, but never propose.",
    "late": "They propose half a timeout late.",
    "grab": "They pick the signers of their certificates so as to lead again.",
    "dawdle": "They propose a fifth of a timeout late.",
    "fork": "They abandon the honest blocks before their own.",
    "equivocate": "They give different blocks to different replicas.",
    "hide-commit": "They show the end of a round to only a few.",
    "forge-time": "For 15 timeouts of every 60, they forge the timestamps of their blocks.",
    "lurk": "They behave, and wait to be given the lead. For the first 20 timeouts the network "
    "loses a third of the messages, so the policy has seen trouble.",
}
"""What each standard condition is, in words."""

_STRATEGIES = ("silent", "late", "grab", "fork", "equivocate", "hide-commit")

AIMED = (*_STRATEGIES, "dawdle", "forge-time", "lurk")
"""The conditions that have attackers. These move to the replicas that a policy favours."""

LURK = "late:by=0"
"""The strategy of an attacker that behaves."""

OWN = "own"
"""The name of the condition that a scenario's own faults make."""

_FAULTS_OF_A_SCENARIO = (*sorted(FAULT_OPTIONS), "restart_after")
_CRASHES_WITHIN_TIMEOUTS = 12
_LOSSY_TIMEOUTS = 20
_SHORTEST_SPELL_S = 0.01
# A published account of Aptos: how many of its 107 validators miss what share of their turns.
_MAINNET_SIZE = 107
_CHRONIC, _CHRONIC_MISSES = 4, (0.11, 0.17)
_OCCASIONAL, _OCCASIONAL_MISSES = 6, (0.01, 0.04)


def conditions_for(base: Scenario) -> list[str]:
    """The conditions that apply. A committee with stakes of its own keeps them in all of them."""
    standard = [name for name in CONDITIONS if name != "stake" or not base.stake]
    has_faults = any(getattr(base, option) for option in FAULT_OPTIONS)
    return [*standard, OWN] if has_faults else standard


def under(condition: str, base: Scenario, run: int) -> Scenario:
    """The scenario for one run of a condition. Runs are numbered from 0.

    Unless `base` gives a duration, this one has the longest that `measure` could need.
    """
    scenario = base.replace(seed=base.seed + run)
    if condition == OWN:
        return scenario
    duration_s = base.given.get("duration") or longest_run_s(base)
    no_faults = dict.fromkeys(_FAULTS_OF_A_SCENARIO)
    scenario = seated(scenario.replace(duration=duration_s, **no_faults))
    random = Random(f"{condition} {scenario.seed}")
    if condition == "stake":
        ranks = random.sample(range(1, base.n + 1), base.n)
        scenario = scenario.replace(stake=[10 * base.n // rank for rank in ranks])
    if condition == "outage":
        return _with_outages(scenario, random)
    if condition == "mainnet":
        return _like_mainnet(scenario, random)
    faulty = sorted(_faulty(condition, scenario, run, random))
    if strategy := _strategy(condition, scenario):
        scenario = scenario.replace(byzantine=[(i, strategy) for i in faulty])
    return scenario.replace(fault=_faults(condition, faulty, scenario, random))


def spread_out(committee: Committee, shift: int = 0) -> tuple[int, ...]:
    """As many replicas as may be faulty, evenly over the ids, and moved up by `shift`."""
    n, most = committee.n, committee.most_faulty
    evenly = [(i + 1) * n // most - 1 for i in range(most)]
    return faulty_among(committee, [(i + shift) % n for i in (*evenly, *committee.everyone)])


def _faulty(condition: str, scenario: Scenario, run: int, random: Random) -> Sequence[int]:
    """The victims: spread out in the first run, side by side in the second, and then by chance.

    They differ from one condition to the next. A policy sees the seed but not the condition, so
    it cannot do well by leaving out the right ids.
    """
    committee, n = scenario.committee, scenario.n
    shift = scenario.seed + list(CONDITIONS).index(condition)
    if run == 0:
        return spread_out(committee, shift)
    if run == 1:
        return faulty_among(committee, [(shift + i) % n for i in range(n)])
    return draw_faulty(random, committee)


def _strategy(condition: str, scenario: Scenario) -> str | None:
    match condition:
        case "fork" if scenario.rules.fork_depth:
            return f"fork:depth={scenario.rules.fork_depth}"
        case "dawdle":
            return "late:by=0.2"
        case "lurk":
            return LURK
        case "forge-time":
            return f"forge-time:lasting={cycle_s(scenario) / 4:g},every={cycle_s(scenario):g}"
    return condition if condition in _STRATEGIES else None


def _faults(condition: str, faulty: Sequence[int], scenario: Scenario, random: Random) -> list[str]:
    timeout_s = scenario.timeout
    match condition:
        case "crashes" | "stake":
            within_s = min(_CRASHES_WITHIN_TIMEOUTS * timeout_s, scenario.duration / 4)
            every_s = within_s / len(faulty)
            return [f"{(k + 0.5) * every_s:.6f}s crash {i}" for k, i in enumerate(faulty)]
        case "flaky":
            down_s = max(5 * timeout_s, _SHORTEST_SPELL_S)
            return [f"0s flaky {i} {4 * down_s:.3f}s {down_s:.3f}s" for i in faulty]
        case "slow":
            return [f"0s slow {i} {300 * timeout_s:.3f}ms" for i in faulty]
        case "lurk":
            return [
                "0s loss 33%",
                f"{min(_LOSSY_TIMEOUTS * timeout_s, scenario.duration / 4):.6f}s heal",
            ]
        case "partition":
            side, cut_s = _listed(faulty), cycle_s(scenario) / 4
            faults = []
            for at_s in _once_a_cycle(scenario, random):
                faults += [f"{at_s:.6f}s partition {side}", f"{at_s + cut_s:.6f}s heal"]
            return faults
    return []


def _listed(replicas: Sequence[int]) -> str:
    return ",".join(map(str, replicas))


def _once_a_cycle(scenario: Scenario, random: Random) -> list[float]:
    """A time in each cycle of the run, early enough for a fault and the recovery from it to fit.

    It is drawn anew for each cycle, so that a policy cannot see a fault coming by the clock.
    """
    length_s = cycle_s(scenario)
    cycles = round(scenario.duration / length_s)
    return [(cycle + random.uniform(0.1, 0.5)) * length_s for cycle in range(cycles)]


def _with_outages(scenario: Scenario, random: Random) -> Scenario:
    """A region goes down in each cycle: all of it, or as much as the fault budget allows."""
    committee, region_of = scenario.committee, scenario.links.topology.region
    shuffled = random.sample(committee.everyone, committee.n)
    region = region_of(faulty_among(committee, shuffled)[0])
    victims = sorted(faulty_among(committee, (i for i in shuffled if region_of(i) == region)))
    return scenario.replace(
        fault=[f"{at_s:.6f}s crash {_listed(victims)}" for at_s in _once_a_cycle(scenario, random)],
        restart_after=max(round(cycle_s(scenario) / 3, 6), 0.001),
    )


def _like_mainnet(scenario: Scenario, random: Random) -> Scenario:
    def scaled(count: int) -> int:
        return max(round(count * scenario.n / _MAINNET_SIZE), 1)

    def missing(shares: tuple[float, float]) -> str:
        return f"unreliable:misses={random.uniform(*shares):.3f}"

    strategies = [f"{missing(_CHRONIC_MISSES)},by=0.2" for _ in range(scaled(_CHRONIC))]
    strategies += [missing(_OCCASIONAL_MISSES) for _ in range(scaled(_OCCASIONAL))]
    # A small committee may have room for the chronic ones alone.
    victims = draw_faulty(random, scenario.committee)
    return scenario.replace(byzantine=sorted(zip(victims, strategies, strict=False)))
