"""Policies given as classes and instances, from modules, functions and notebooks."""

import threading
from dataclasses import dataclass
from random import Random

import pytest
from helpers import python, simulate

import testbed
from replica.leaders import POLICIES
from testbed import BadInput, Policy, Scenario, Strategy
from testbed.campaigns.entrants import with_each
from testbed.scenario.settings import make_policy


class Always(Policy):
    def __init__(self, who=0, spare=False):
        self.who, self._spare = who, spare

    def leader(self, round, chain):
        return self.who


@dataclass
class Cycle(Policy):
    order: list

    def leader(self, round, chain):
        return self.order[round % len(self.order)]


class Doubles(Always):
    """Its attribute is not what its constructor was given."""

    def __init__(self, who=0):
        self.who = 2 * who


def authors(run):
    return {block.author for block in run.blocks}


def test_an_instance_is_saved_with_its_options_and_checks_and_replays(cli, no_figures):
    run = simulate("run", n=4, duration="1s", policy=Always(2, spare=True))
    assert run.summary.scenario["policy"].endswith(":Always:who=2,spare=true")
    assert testbed.load("run").scenario == run.scenario
    status, out, _ = cli("check run")
    assert (status, "NOT checked" in out) == (0, False)
    assert authors(run) == authors(testbed.run("run/scenario.toml")) == {2}


@pytest.mark.parametrize("policy", [Cycle([2]), Doubles(1)], ids=["a list", "a changed value"])
def test_options_that_text_cannot_hold_are_never_guessed(cli, no_figures, policy):
    assert authors(simulate("run", n=4, duration="1s", policy=policy)) == {2}
    status, out, _ = cli("check run")
    assert (status, "NOT checked" in out) == (0, True)
    with pytest.raises(BadInput, match="an instance whose options cannot be written as text"):
        testbed.run("run/scenario.toml")


def test_each_replica_has_its_own_copy_of_the_instance_as_it_was_given():
    policy = Cycle([1])
    scenario = Scenario(policy=policy)
    policy.order[0] = 3
    make_policy(scenario).order[0] = 2
    assert make_policy(scenario).order == [1]


def test_real_replicas_take_an_instance(make_cluster):
    cluster = make_cluster(engine="processes", n=2, network="lan", policy=Cycle([1]))
    cluster.run_until(lambda: cluster.height(0) > 2, within="30s")
    assert {block.author for block in cluster.chain(0)} == {1}


def test_instances_that_differ_have_different_names():
    policies = [Always(1), Always(2), Always(2), Cycle([1]), Cycle([2]), POLICIES["window"](lag=5)]
    names = list(with_each(Scenario(), policies))
    assert len(names) == 5
    assert (names[0].rpartition(":Always:")[2], names[4]) == ("who=1", "window:lag=5")


def test_an_instance_that_cannot_be_copied_is_refused():
    with pytest.raises(BadInput, match="each replica needs its own copy of Always"):
        Scenario(policy=Always(threading.Lock()))


NOTEBOOK = """
import testbed
from testbed.campaigns.pool import packed
class Mine(testbed.Policy):
    def __init__(self, who=0): self.who = who
    def leader(self, round, chain): return self.who
scenario = testbed.Scenario(engine="sim", n=4, rate=0, duration="1s", policy=Mine(2))
for name, content in packed(scenario).items():
    open(name, "wb").write(content)
"""


def test_a_notebooks_policy_reaches_a_worker_and_its_replay_says_why_it_cannot(cli, tmp_path):
    from testbed.campaigns.pool import unpacked

    assert python("-c", NOTEBOOK, cwd=tmp_path).returncode == 0
    with unpacked({file.name: file.read_bytes() for file in tmp_path.glob("*.*")}) as scenario:
        assert authors(testbed.run(scenario)) == {2}
    status, _, err = cli("run", tmp_path / "scenario.toml")
    assert status == 2
    assert "Mine:who=2 was a class defined in a notebook or a script" in " ".join(err.split())


def test_the_replay_of_a_class_from_a_function_says_why_it_cannot(tmp_path, no_figures):
    class Local(Always):
        pass

    simulate(tmp_path / "run", n=4, duration="1s", policy=Local)
    with pytest.raises(BadInput, match="Local was a class defined inside a function"):
        testbed.run(tmp_path / "run" / "scenario.toml")


@pytest.mark.parametrize(
    ("name", "method", "hook"),
    [
        ("inital_state", lambda self, committee: 0, "initial_state"),
        ("initialState", lambda self, committee: 0, "initial_state"),
        ("init_state", staticmethod(lambda committee: 0), "initial_state"),
        ("fodl", lambda self, s, b: 0, "fold"),
        ("update", lambda self, state, block: 0, "fold"),
        ("chekc", lambda self, committee: 0, "check"),
        ("explian", lambda self, round, chain: "", "explain"),
        ("leeder", lambda self, round, chain: 0, "leader"),
    ],
)
def test_a_misspelt_hook_is_named(name, method, hook):
    base = Policy if hook == "leader" else Always
    with pytest.raises(BadInput, match=rf"nothing calls its method {name}; did you mean {hook}\?"):
        Scenario(policy=type("Mine", (base,), {name: method}))


def test_so_is_a_strategys():
    mine = type("Mine", (Strategy,), {"outgoin": lambda self, message, to: None})
    with pytest.raises(BadInput, match="did you mean outgoing"):
        Scenario(byzantine={1: mine})


def test_a_helper_with_a_like_name_is_no_mistake():
    class Mine(Policy):
        folds = 0

        def leader(self, round, chain):
            return max(self.checks(i) for i in range(chain.n))

        def checks(self, replica):
            return replica

        def explains(self):
            return "unused, and not of the hook's shape"

    assert authors(simulate(n=4, duration="1s", policy=Mine)) == {3}


def test_nor_is_one_that_only_an_overridden_method_calls():
    class Base(Policy):
        def leader(self, round, chain):
            return self.checks(chain)

        def checks(self, chain):
            return 3

    class Mine(Base):
        def leader(self, round, chain):
            return super().leader(round, chain)

    assert authors(simulate(n=4, duration="1s", policy=Mine)) == {3}


def test_a_policy_that_draws_from_random_is_named_even_among_faults():
    random = Random(0)

    class Dice(Policy):
        def leader(self, round, chain):
            return random.randrange(chain.n)

    options = {"n": 4, "rate": 0, "duration": 5, "fault": "1s crash 1"}
    warnings = simulate(policy=Dice, **options).summary.warnings
    assert sum("The policy is not pure" in warning for warning in warnings) == 1


@pytest.mark.parametrize("protocol", ["two-chain", "basic"])
def test_replicas_that_only_saw_different_blocks_do_not_put_the_policy_in_doubt(protocol):
    options = {"n": 7, "rate": 0, "delay": "10ms", "timeout": "200ms", "duration": 6}
    summary = simulate(byzantine="3:hide-commit", protocol=protocol, **options).summary
    assert summary.rounds.disputed
    assert not any("The policy is not pure" in warning for warning in summary.warnings)
