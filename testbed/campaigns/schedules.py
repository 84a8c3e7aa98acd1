"""Turns a seed into a configuration and a schedule of faults, with at most f faulty replicas."""

from collections.abc import Mapping
from random import Random
from typing import Any

from replica.byzantine import STRATEGIES
from replica.committee import Committee
from replica.protocols import PROTOCOLS
from testbed.scenario.script import ScriptedRound

TIMEOUT_S = 0.3
_CHAOS_S = 4.0
# Forks of more than one block are what a lock is there to stop.
_ATTACKS = (*STRATEGIES, "fork:depth=2", "equivocate")


def generate(seed: int, fixed: Mapping[str, Any]) -> dict[str, Any]:
    """A scenario's options. Its last fault heals the network, and its duration ends there."""
    random = Random(f"explore {seed}")
    options: dict[str, Any] = {
        "engine": "sim",
        "seed": seed,
        "n": random.choice((4, 4, 4, 4, 5, 6, 7, 7)),
        "protocol": random.choice(tuple(PROTOCOLS)),
        "policy": random.choice(("carousel", "carousel", "rr")),
        "delay": random.choice((0.01, 0.02)),
        "jitter": random.choice((0.001, 0.01, 0.02)),
        "timeout": TIMEOUT_S,
        "rate": random.choice((0, 10)),
        "batch_wait": 0.5,
    } | dict(fixed)
    if options["protocol"] == "two-chain":
        options["votes"] = random.choice(("next-leader", "next-leader", "all"))
    schedule = _twins if random.random() < 0.6 else _random_faults
    chosen, heal_s = schedule(random, Committee(options["n"]))
    faults = [*chosen.pop("fault", []), f"{heal_s}s heal"]
    return options | chosen | {"fault": faults, "duration": heal_s}


def _random_faults(random: Random, committee: Committee) -> tuple[dict[str, Any], float]:
    n = committee.n
    faulty = random.sample(range(n), committee.f)
    byzantine = faulty[: random.randint(0, committee.f)]
    faults = []

    def moments(count: int) -> list[float]:
        return sorted(round(random.uniform(0, _CHAOS_S - 0.1), 3) for _ in range(count))

    for replica in faulty[len(byzantine) :]:
        for nth, at_s in enumerate(moments(random.randint(1, 6))):
            faults.append((at_s, f"{'restart' if nth % 2 else 'crash'} {replica}"))
    if random.random() < 0.3:
        sleeper = random.choice([i for i in range(n) if i not in faulty])
        faults += zip(moments(2), (f"pause {sleeper}", f"resume {sleeper}"), strict=True)
    for at_s in moments(random.randint(0, 6) if n > 1 else 0):
        a, b = random.sample(range(n), 2)
        side = ",".join(map(str, sorted(random.sample(range(n), random.randint(1, n // 2)))))
        slow, loss = (
            f"slow {a} {random.choice((50, 150, 400))}ms",
            f"loss {random.choice((5, 30))}%",
        )
        choices = (f"partition {side}", f"partition {side}", f"cut {a}>{b}", slow, loss, "heal")
        faults.append((at_s, random.choice(choices)))
    faults.sort(key=lambda fault: fault[0])
    return {
        "byzantine": [f"{replica}:{random.choice(_ATTACKS)}" for replica in byzantine],
        "fault": [f"{at_s}s {action}" for at_s, action in faults],
    }, _CHAOS_S


def _twins(random: Random, committee: Committee) -> tuple[dict[str, Any], float]:
    """Leaders and partitions round by round, after Bano et al., "Twins: BFT Systems Made Robust".

    Twins run honest code, so they never propose on an old block. Some faulty replicas fork instead.
    """
    n = committee.n
    faulty = random.sample(range(n), committee.f)
    twins = [replica for replica in faulty if random.random() < 0.65]
    nodes = [*map(str, range(n)), *(f"{twin}'" for twin in twins)]
    script: list[ScriptedRound] = []
    groups: tuple[tuple[str, ...], ...] = ()
    for round_ in range(1, random.randint(6, 12) + 1):
        leader = random.choice(faulty if faulty and random.random() < 0.3 else range(n))
        kind = random.choices(("whole", "leader alone", "split", "as before"), (4, 3, 1, 1))[0]
        if kind == "whole":
            groups = ()
        elif kind == "leader alone":  # it may hold a certificate that nobody else will see
            groups = (tuple(node for node in nodes if node.rstrip("'") == str(leader)),)
        elif kind == "split":
            groups = (tuple(sorted(random.sample(nodes, random.randint(1, len(nodes) // 2 or 1)))),)
        bounce = random.randrange(n) if random.random() < 0.15 else None
        script.append(ScriptedRound(round_, leader, groups, bounce))
    forkers = [replica for replica in faulty if replica not in twins]
    return {
        "twins": twins,
        "byzantine": [f"{replica}:fork:depth={random.randint(1, 2)}" for replica in forkers],
        "script": list(map(str, script)),
    }, round(len(script) * TIMEOUT_S, 3)
