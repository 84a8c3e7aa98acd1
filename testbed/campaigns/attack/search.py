"""Runs the whole search for a policy's worst case, within a budget of time.

1. Each standard condition is simulated once.
2. The game of rounds is searched for plans, and short simulations are searched for rules.
3. The worst few of both are simulated on seed after seed, until the worst of them is left.
4. That attack is simulated on fresh seeds, and so is any standard condition that comes near it.
   The worst of these is reported, so the result is never milder than a standard condition.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import count, islice
from statistics import fmean
from typing import NamedTuple

from replica.wire.failures import PluginError
from testbed.analysis.measurement import attackers
from testbed.analysis.scores import Score
from testbed.campaigns.attack.candidates import Attack, Goal, RuleAttack, under_attack
from testbed.campaigns.attack.plan_search import PlanSearch, Rated
from testbed.campaigns.attack.rule_search import RuleSearch
from testbed.campaigns.attack.trials import Trial, Trials
from testbed.campaigns.conditions import AIMED, conditions_for, under
from testbed.campaigns.measure import Length, length_for, oracle_length
from testbed.campaigns.pool import Pool, has_users_code, packed, unpacked
from testbed.engines.processes import resources
from testbed.errors import RunFailed
from testbed.scenario import Scenario
from testbed.user_code.watchdog import Watch

FRESH_SEEDS = 5
"""How many runs the reported figures come from."""

_PLANS_SHARE = 0.85  # of the time for searching; the rest is for rules
_LEAST_FOR_PLANS, _LEAST_FOR_RULES = 0.4, 0.05  # of the budget, even if the fixed runs go past it
_FINALIST_PLANS, _FINALIST_RULES, _CHOOSING_SEEDS = 3, 1, 2  # at the least
_CHOOSING_SHARE = 0.2  # of the budget, since the game's favourite is often not the worst in truth
_RUNS_FOR_A_FINALIST = 5
_RUNS_WITH_AN_ORACLE = 1.4  # the cost of a run together with the oracle's
_SIMPLIFYING_RUNS = 6  # the time that rules get for that, in full runs
_ROUGH_ORACLE_TIMEOUTS = (2, 22)  # enough to choose by, at a sixth of the cost
# One run of a standard condition may flatter a policy by this factor, by chance or by where the
# faulty replicas sit. Conditions within it of the attack are run on the fresh seeds too.
_NEAR = 1.25
_SEEDS_OF_A_PLAN_SEARCH = 100  # more than one uses


@dataclass(frozen=True)
class Finding:
    """The worst case that a search found."""

    worst: Attack | str
    """An attack, or the name of a standard condition if no attack was worse."""
    figures: Score
    """Over the fresh seeds."""
    replay: Mapping[str, bytes]
    """The scenario's files for the fresh seed with the middle result."""
    settled_from_s: float
    """When measuring began in that run. It lasted to the end."""
    plans_tried: int
    rules_tried: int


class _PlanJob(NamedTuple):
    bundle: Mapping[str, bytes]
    goal: Goal
    length: Length
    first_seed: int
    seconds: float


def _search_plans(job: _PlanJob) -> tuple[list[Rated], int]:
    """Gives the worst plans, and how many were tried."""
    try:
        with unpacked(job.bundle) as base, Watch():
            search = PlanSearch(base, job.goal, job.first_seed, job.length)
            return search.run(job.seconds), search.tried
    except PluginError as error:
        raise RunFailed(str(error)) from error


class _Confirmed(NamedTuple):
    case: Attack | str
    trials: list[Trial]
    result: float


class Search:
    """`base` comes from `measure.for_scoring`, and has no faults of its own."""

    def __init__(
        self, base: Scenario, goal: Goal, pool: Pool, on_progress: Callable[[str], None]
    ) -> None:
        self._base, self._goal, self._pool, self._on_progress = base, goal, pool, on_progress
        self._step = ""
        self._trials = Trials(pool, lambda: on_progress(self._step))
        self._length = length_for(base)
        self._rough_oracle = None
        if goal == "blocks":
            from_s, until_s = (each * base.timeout for each in _ROUGH_ORACLE_TIMEOUTS)
            self._rough_oracle = self._length if self._length.fixed_s else Length((from_s, until_s))
        # The fresh seeds are set aside first, so they do not depend on how far the search gets.
        # They begin with the base's own, as those of a score do.
        self._seeds = count(base.seed + FRESH_SEEDS)
        self._rules = RuleSearch(base, goal, self._trials, self._seeds)
        self._plans_tried = 0
        first_runs = {name: under(name, base, 0) for name in conditions_for(base)}
        # Without attackers, every block is honest.
        self._conditions = [k for k, v in first_runs.items() if goal == "blocks" or attackers(v)]

    @property
    def fixed_runs(self) -> int:
        """The runs that it makes whatever the budget, if no standard condition comes near."""
        return len(self._conditions) + FRESH_SEEDS

    def run(self, budget_s: float) -> Finding:
        """Search for about `budget_s` seconds, or longer if the fixed runs need most of that."""
        began_s = time.monotonic()
        standard = self._screen_conditions()
        run_s = (time.monotonic() - began_s) / len(standard)
        confirm_at_s = began_s + budget_s - _RUNS_WITH_AN_ORACLE * FRESH_SEEDS * run_s
        choosing_runs = (_FINALIST_PLANS + _FINALIST_RULES) * _CHOOSING_SEEDS
        choosing_s = max(choosing_runs * run_s, _CHOOSING_SHARE * budget_s)
        most_plans = max(int(choosing_s / run_s / _RUNS_FOR_A_FINALIST), _FINALIST_PLANS)
        plans = self._worst_plans(confirm_at_s - choosing_s, budget_s)[:most_plans]
        finalists = [*plans, *self._worst_rules(confirm_at_s - choosing_s, run_s, budget_s)]
        confirmed = [self._confirm(self._choose(finalists, confirm_at_s))] if finalists else []
        for name in sorted(standard, key=standard.__getitem__):
            if not confirmed or standard[name] <= _NEAR * min(each.result for each in confirmed):
                confirmed.append(self._confirm(name))
        return self._finding(min(confirmed, key=lambda each: each.result))

    def _begin(self, step: str) -> None:
        self._step = step
        self._on_progress(step)

    def _screen_conditions(self) -> dict[str, float]:
        self._begin("standard conditions")
        base = self._base.replace(seed=next(self._seeds))
        scenarios = [under(name, base, 0) for name in self._conditions]
        aimed = [i for i, name in enumerate(self._conditions) if name in AIMED]
        trials = self._trials.run(scenarios, self._length, self._rough_oracle, at_favourites=aimed)
        return {self._conditions[i]: trial.result(self._goal) for i, trial in trials.items()}

    def _worst_rules(self, until_s: float, run_s: float, budget_s: float) -> list[RuleAttack]:
        self._begin("rules")
        simplifying_s = min(_SIMPLIFYING_RUNS * run_s, (until_s - time.monotonic()) / 4)
        rules_until_s = max(until_s - simplifying_s, time.monotonic() + _LEAST_FOR_RULES * budget_s)
        rules = self._rules.run(rules_until_s)[:_FINALIST_RULES]
        return [self._rules.simplified(each, until_s) for each in rules]

    def _worst_plans(self, until_s: float, budget_s: float) -> Sequence[Attack]:
        """The worst first. Each core searches by itself, from seeds of its own."""
        if not self._base.rules.chained:
            return []
        self._begin("plans")
        seconds = max(_PLANS_SHARE * (until_s - time.monotonic()), _LEAST_FOR_PLANS * budget_s)
        bundle, jobs = packed(self._base), []
        for _ in range(resources.cores()):
            first_seed, *_ = islice(self._seeds, _SEEDS_OF_A_PLAN_SEARCH)
            jobs.append(_PlanJob(bundle, self._goal, self._length, first_seed, max(seconds, 1e-3)))
        rated: list[Rated] = []
        for _, (worst, tried) in self._pool.map(
            _search_plans, jobs, isolated=has_users_code([bundle])
        ):
            rated += worst
            self._plans_tried += tried
        rated.sort(key=lambda each: each.result)
        return list(dict.fromkeys(each.attack for each in rated))

    def _choose(self, finalists: Sequence[Attack], until_s: float) -> Attack:
        """The worst in the simulation, or the game's own favourite if time is up.

        Every few seeds, the milder half drop out.
        """
        self._begin("choosing")
        totals = dict.fromkeys(finalists, 0.0)
        left = list(finalists)
        for seeds_done in count(1):
            if len(left) == 1 or time.monotonic() >= until_s:
                break
            seed = next(self._seeds)
            scenarios = [under_attack(self._base, attack, seed) for attack in left]
            for i, trial in self._trials.run(scenarios, self._length, self._rough_oracle).items():
                totals[left[i]] += trial.result(self._goal)
            left.sort(key=totals.__getitem__)
            if seeds_done % _CHOOSING_SEEDS == 0:
                del left[(len(left) + 1) // 2 :]
        return left[0]

    def _confirm(self, case: Attack | str) -> _Confirmed:
        self._begin("fresh seeds")
        base, runs = self._base, range(FRESH_SEEDS)
        if isinstance(case, str):
            scenarios = [under(case, base, run) for run in runs]
        else:
            scenarios = [under_attack(base, case, base.seed + run) for run in runs]
        lengths = (self._length, oracle_length(base, self._length))
        aimed = runs if case in AIMED else ()
        by_index = self._trials.run(scenarios, *lengths, at_favourites=aimed)
        trials = list(by_index.values())
        return _Confirmed(case, trials, fmean(t.result(self._goal) for t in trials))

    def _finding(self, worst: _Confirmed) -> Finding:
        trials = worst.trials
        middle = sorted(trials, key=lambda trial: trial.result(self._goal))[FRESH_SEEDS // 2]
        oracles = [trial.oracle for trial in trials if trial.oracle]
        figures = Score.of([trial.own for trial in trials], oracles)
        return Finding(
            worst.case,
            figures,
            middle.replay,
            middle.own.settled.from_s,
            self._plans_tried,
            self._rules.tried,
        )
