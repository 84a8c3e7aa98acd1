"""`testbed attack`, from the command to the scenario that it saves."""

import json
import math
from itertools import count

import pytest

import testbed
from replica.byzantine.plan_language import Plan
from replica.byzantine.rule_language import parse_lines
from testbed.campaigns.attack.candidates import PlanAttack, RuleAttack
from testbed.campaigns.attack.rule_search import RuleSearch
from testbed.campaigns.attack.search import Search, _Confirmed
from testbed.campaigns.attack.trials import Trials
from testbed.campaigns.conditions import CONDITIONS, under
from testbed.campaigns.measure import for_scoring, length_for, settled_score
from testbed.campaigns.pool import Pool

SMALL = "--n 4 --delay 50ms --timeout 500ms --duration 8s"
TINY = "--n 4 --delay 50ms --duration 1s"
FAILS_LATER_THAN_A_SHORT_RUN_ENDS = """
import testbed
class Mine(testbed.Policy):
    def leader(self, round, chain):
        return round % chain.n if round < 100 else 1 // 0
"""


@pytest.fixture(autouse=True)
def one_core(monkeypatch):
    monkeypatch.setattr("testbed.engines.processes.resources.cores", lambda: 1)


@pytest.mark.parametrize("command", ["score --n 3", "attack rr --n 3", "attack rr --goal fame"])
def test_what_cannot_be_searched_is_refused(cli, command):
    assert cli(command).status == 2


def test_an_attack_is_told_in_words_and_replays(cli):
    status, out, err = cli(f"attack rr --budget 1s --json {SMALL}")
    found = json.loads(out)
    assert status == 0
    assert {"format", "policy", "score", "honest_share", "scenario"} <= set(found)
    assert "On 5 fresh seeds" in err
    scenario = testbed.run(found["scenario"]).scenario
    replayed = settled_score(scenario, length_for(scenario))
    assert replayed.score == pytest.approx(found["score"], abs=0.1)
    assert found["score"] < 0.3


def test_with_no_time_to_search_the_worst_standard_condition_is_reported():
    """Under `basic` there is no game, so nothing but the standard conditions gets run."""
    options = {"n": 4, "policy": "rr", "protocol": "basic", "delay": "50ms", "duration": 12}
    base = for_scoring(testbed.Scenario(**options))
    found = Search(base, "blocks", Pool(None), lambda _: None).run(budget_s=0)
    scores = {
        name: settled_score(under(name, base, 0), length_for(base)).score
        for name in ("silent", "crashes", "late", "fork")
    }
    assert found.worst in CONDITIONS
    assert found.figures.score <= min(scores.values()) + 0.05


def test_a_mild_attack_gives_way_to_a_worse_standard_condition(monkeypatch):
    mild = PlanAttack((1,), Plan.parse("1 round late 0.02"))
    monkeypatch.setattr(Search, "_worst_plans", lambda *_: [mild])
    monkeypatch.setattr(Search, "_worst_rules", lambda *_: [])
    options = {"n": 4, "policy": "fixed:id=2", "delay": "50ms", "duration": 4}
    base = for_scoring(testbed.Scenario(**options))
    found = Search(base, "honest-share", Pool(None), lambda _: None).run(budget_s=0)
    assert (found.worst in CONDITIONS, found.figures.honest_share) == (True, 0)


def test_a_condition_that_one_run_flatters_is_found_however_many_come_near(monkeypatch):
    def flatter_grab(search):
        return dict.fromkeys(search._conditions, 0.5) | {"grab": 0.6}

    def confirm(search, name):
        return _Confirmed(name, [], 0.4 if name == "grab" else 0.5)

    monkeypatch.setattr(Search, "_screen_conditions", flatter_grab)
    monkeypatch.setattr(Search, "_confirm", confirm)
    monkeypatch.setattr(Search, "_finding", lambda _, worst: worst.case)
    monkeypatch.setattr(Search, "_worst_rules", lambda *_: [])
    base = for_scoring(testbed.Scenario(n=4, policy="rr", protocol="basic"))
    assert Search(base, "blocks", Pool(None), lambda _: None).run(budget_s=0) == "grab"


def test_a_policy_that_fails_in_the_game_is_named(cli, tmp_path):
    (tmp_path / "mine.py").write_text(FAILS_LATER_THAN_A_SHORT_RUN_ENDS)
    status, _, err = cli(f"attack {tmp_path}/mine.py --goal honest-share --budget 1s {TINY}")
    assert status != 0
    assert "policy Mine" in err
    assert "Traceback" not in err


@pytest.mark.parametrize(
    "rules",
    [
        "drop confirmation to all; play silent; repeat 4 batch-offer to honest",
        "play silent; drop proposal to all",  # each is idle beside the other
    ],
)
def test_rules_that_do_nothing_are_left_out_of_an_attack(rules):
    base = testbed.Scenario(engine="sim", n=4, policy="rr", delay="50ms", rate=0, duration=10)
    search = RuleSearch(base, "blocks", Trials(Pool(None), lambda: None), count())
    plain = search.simplified(RuleAttack((1,), parse_lines(rules)), math.inf)
    assert list(map(str, plain.lines)) in (["play silent"], ["drop proposal to all"])
