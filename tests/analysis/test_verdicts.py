"""`holds` needs evidence, and no fault that changes nothing can improve a verdict."""

import re

import pytest
from helpers import simulate
from hypothesis import given, settings
from hypothesis import strategies as st

LINKS = {"delay": "20ms", "jitter": "10ms", "timeout": "500ms", "rate": 100}
JUDGED = ("liveness", "chain_quality", "leader_utilization")
RANK = {"violated": 0, "not_applicable": 1, "holds": 2}


def verdicts(**options):
    properties = simulate(**options).summary.properties
    return [getattr(properties, name).verdict for name in JUDGED]


@pytest.mark.parametrize("crash_s", [2, 15])
def test_a_run_that_ends_in_a_stall_says_how_long_a_run_would_decide(crash_s):
    options = {"policy": "fixed:id=1", "timeout": "5s", "rate": 100, "fault": f"{crash_s}s crash 1"}
    judged = simulate(**options).summary.properties
    assert {getattr(judged, name).verdict for name in JUDGED} == {"not_applicable"}
    needed_s = int(re.search(r"a run of (\d+) s would decide", judged.liveness.detail)[1])
    assert verdicts(**options, duration=needed_s)[::2] == ["violated"] * 2
    assert verdicts(**options, duration=needed_s - 2)[0] == "not_applicable"


def test_a_short_run_that_commits_steadily_holds(protocol):
    assert verdicts(protocol=protocol, duration=2, **LINKS) == ["holds"] * 3


def test_a_short_run_that_recovers_from_a_crash_holds():
    assert verdicts(n=4, fault="2s crash next-leader", duration=5, **LINKS) == ["holds"] * 3


def test_chain_quality_does_not_hold_without_an_honest_block():
    judged = simulate(policy="fixed:id=1", byzantine="1:garbage", duration=3).summary.properties
    quality = judged.chain_quality
    assert (quality.verdict, quality.honest_share) == ("not_applicable", 0)
    assert "would decide" in quality.detail


@pytest.mark.parametrize("fault", ["0s slow 0 400ms", "0s partition 3", "0s loss 1%"])
def test_a_run_with_no_stable_time_is_not_judged(fault):
    assert verdicts(n=4, fault=fault, duration=10, **LINKS)[1:] == ["not_applicable"] * 2


@pytest.mark.parametrize("fault", ["1s slow 0 1ms", "1s slow 0 50ms", "3s partition 3", "1s heal"])
@pytest.mark.parametrize("policy", ["rr", "carousel"])
def test_what_disturbs_no_running_replica_is_no_disruption(policy, fault):
    options = LINKS | {"policy": policy, "duration": 15}
    plain = verdicts(fault="2s crash 3", **options)
    assert plain == ["holds", "holds", "violated" if policy == "rr" else "holds"]
    assert verdicts(fault=["2s crash 3", fault], **options) == plain


@pytest.mark.parametrize("late", ["loss 1%", "loss 100%", "partition 0", "crash 2", "slow 0 30s"])
def test_a_late_fault_excuses_nothing_before_it(late):
    options = LINKS | {"n": 4, "policy": "fixed:id=1", "duration": 12}
    assert verdicts(fault=["2s crash 1", f"11s {late}"], **options)[::2] == ["violated"] * 2


TROUBLES = [
    {"policy": "fixed:id=1", "fault": ["2s crash 1"]},
    {"policy": "fixed:id=1", "fault": ["26s crash 1"]},
    {"policy": "rr", "fault": ["2s crash 3"]},
    {"policy": "rr", "fault": ["2s crash 3"], "protocol": "basic"},
    {"policy": "rr:term=40", "byzantine": "1:late:by=0.2", "fault": []},
    {"policy": "fixed:id=1", "byzantine": "1:silent", "fault": []},
]
HARMLESS = [
    ["slow 2 1ms"],
    ["loss 0%"],
    ["loss 0.0001%"],
    ["heal"],
    ["pause 2", "resume 2"],
    ["partition 0,1", "heal"],
    ["cut 0>2", "heal"],
    ["flaky 2 1h 1s"],
]


@settings(max_examples=60)
@given(st.sampled_from(TROUBLES), st.sampled_from(HARMLESS), st.integers(0, 29), st.integers(0, 9))
def test_a_fault_that_changes_nothing_improves_no_verdict(trouble, actions, at_s, seed):
    options = LINKS | {"n": 4, "rate": 0, "seed": seed} | trouble
    added = [f"{at_s + i / 1e6:.6f}s {action}" for i, action in enumerate(actions)]
    before, after = verdicts(**options), verdicts(**options | {"fault": trouble["fault"] + added})
    assert all(RANK[new] <= RANK[old] for old, new in zip(before, after, strict=True))


SMALL_BATCHES = {"bandwidth": "500kbit", "tx_size": 16, "rate": 1000, "batch_wait": "5ms"}


@pytest.mark.parametrize(
    ("load", "needed"), [({"bandwidth": "20Mbit"}, "31 Mbit"), (SMALL_BATCHES, "0.49 Mbit")]
)
def test_a_load_that_the_uplink_cannot_carry_is_not_laid_to_the_policy(load, needed):
    summary = simulate(n=4, duration=60, **load).summary
    assert f"the load needs about {needed} of each uplink" in summary.warnings[0]
    assert "violated" not in [getattr(summary.properties, name).verdict for name in JUDGED]
    assert not any("policy too slow" in warning for warning in summary.warnings)


class TestStake:
    STAKE = LINKS | {"stake": [5, 1, 1, 1, 1, 1], "duration": 20}

    def test_most_heads_may_be_down(self, protocol):
        faults = [f"{i}s crash {i}" for i in (1, 3, 5)]
        summary = simulate(protocol=protocol, fault=faults, **self.STAKE).summary
        assert [getattr(summary.properties, name).verdict for name in JUDGED] == ["holds"] * 3
        assert summary.warnings == []

    def test_one_large_replica_may_not(self):
        summary = simulate(fault="0s crash 0", **self.STAKE).summary
        assert (summary.blocks, summary.properties.liveness.verdict) == (0, "not_applicable")
        assert "Down, with 50.0% of the stake: replica 0" in summary.warnings[0]

    def test_a_warning_says_when_round_robin_has_too_few_live_leaders_in_a_row(self):
        summary = simulate(policy="rr", fault=["0s crash 2", "0s crash 5"], **self.STAKE).summary
        assert "rr gives each replica one turn, whatever its stake" in summary.warnings[0]

    @pytest.mark.parametrize("option", [{"crashed": 3}, {"crash_every": "1s"}])
    def test_victims_are_chosen_within_the_budget(self, option):
        down = simulate(**self.STAKE | option | {"duration": 6}).history.faults[-1].down
        assert len(down) == 3
        assert 0 not in down
