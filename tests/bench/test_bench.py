"""That the benchmark reports what it measured. No test depends on a speed."""

import json
from collections import Counter, deque
from pathlib import Path

import ed25519_zebra
import pytest
from nacl import bindings

from replica.store.memory import MemoryStore
from replica.wire import codec
from replica.wire.keys import Ed25519
from replica.wire.signing import Verifier
from testbed import Scenario
from testbed.bench import floors
from testbed.bench.clusters import search_rate
from testbed.bench.figure import Figure
from testbed.engines.assembly import assemble


def test_a_target_is_met_or_missed_by_the_ratio_of_the_means():
    assert Figure("", [2, 4], "", [2], at_most=1.5).target == "met (at most 1.5)"
    assert Figure("", [2, 5], "", [2], at_most=1.5).target == "missed (at most 1.5)"
    assert Figure("", [1], "", [3], at_least=0.5).target == "missed (at least 0.5)"


def test_each_figure_comes_with_its_baseline_and_its_repeats(cli):
    status, out, _ = cli("bench transport --quick --repeats 2 --out bench")
    figures = json.loads(Path("bench/bench.json").read_text())["figures"]
    assert status == 0
    assert [(len(each["values"]), len(each["baselines"])) for each in figures] == [(2, 2)] * 2
    assert out.count("±") == 4


@pytest.mark.parametrize("guess", [75_000, 100_000, 140_000])
def test_the_highest_rate_is_one_that_was_sustained_and_near_the_limit(guess):
    assert 93_000 <= search_rate(guess, lambda rate: rate <= 100_000) <= 100_000
    assert search_rate(guess, lambda rate: False) == 0


def test_an_idle_round_makes_and_checks_the_signatures_of_the_floor_and_no_more(monkeypatch):
    calls = Counter()
    for library, name in ((bindings, "crypto_sign"), (ed25519_zebra, "ed_verify")):
        real = getattr(library, name)
        monkeypatch.setattr(library, name, lambda *a, n=name, f=real: calls.update([n]) or f(*a))
    scenario = Scenario(network="lan", rate=0, idle_wait=0)
    verifiers = [Verifier(scenario.committee, Ed25519(10, 0)) for _ in range(10)]
    replicas = [assemble(scenario, i, verifiers[i], MemoryStore()) for i in range(10)]
    steps = deque((i, replica.start(0.0)) for i, replica in enumerate(replicas))

    def run_until(round):
        while replicas[0].pacemaker.round < round:
            sender, step = steps.popleft()
            for message, to in step.sends:
                frame = codec.encode(message)
                steps.extend((i, replicas[i].on_message(frame, sender, 0.0)) for i in to)

    run_until(5)
    calls.clear()
    run_until(55)
    assert calls["crypto_sign"] / 50 == pytest.approx(floors.SIGNATURES, abs=0.5)
    assert calls["ed_verify"] / 50 == pytest.approx(floors.VERIFICATIONS, abs=1.5)


def test_the_game_is_timed_beside_the_simulation(cli):
    status, _, _ = cli("bench game --quick --repeats 1 --out bench")
    figures = json.loads(Path("bench/bench.json").read_text())["figures"]
    assert status == 0
    assert [(each["against"], len(each["baselines"])) for each in figures] == [("the game", 1)] * 3
