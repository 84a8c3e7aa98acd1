"""Benchmarks on clusters of real processes."""

import math
from collections.abc import Callable
from functools import partial
from statistics import fmean

from testbed.analysis.results import Run
from testbed.analysis.summary import Summary
from testbed.bench import floors
from testbed.bench.figure import Effort, Figure
from testbed.campaigns.paper import FAULTY
from testbed.control.runner import run
from testbed.record import events
from testbed.scenario import Scenario

_PAPER_RATE = 70_000
_SEARCH_STEP, _MOST_PROBES = 1.07, 8


def _p99_ms(summary: Summary) -> float:
    return summary.latency_ms.p99 if summary.latency_ms else math.inf


def _cpu_s(summary: Summary) -> float:
    return (summary.host.cores_busy or math.inf) * summary.duration_s


def cost_of_a_round(effort: Effort) -> list[Figure]:
    """The CPU time of an empty round, and the CPU that a cluster with no load uses."""
    base = Scenario(network="lan", rate=0, duration=max(3 * effort.scale, 1))
    floor_ms = floors.signature_floor_ms(effort.scale, effort.repeats)
    busy = [run(base.replace(idle_wait=0)).summary for _ in range(effort.repeats)]
    round_ms = [1000 * _cpu_s(each) / max(each.rounds.total, 1) for each in busy]
    name = "n=10, lan: CPU per round (ms)"
    figures = [Figure(name, round_ms, "signature floor", floor_ms, at_most=1.5)]
    for network in ("lan", "wan"):
        idle = run(base.replace(network=network)).summary
        name, percent = f"n=10, {network}: idle CPU (%)", 100 * _cpu_s(idle) / idle.duration_s
        figures.append(Figure(name, [percent], "one core", [100], at_most=0.1))
    return figures


def _sustains(rate: float, seconds: float) -> bool:
    summary = run(Scenario(network="lan", rate=rate, duration=seconds)).summary
    counts = summary.transactions
    return _p99_ms(summary) < 1000 and counts.rejected == 0 and counts.pending < rate


def search_rate(guess: float, sustains: Callable[[float], bool]) -> float:
    """Step up or down from `guess` until the answer changes. Gives the highest rate sustained.

    It is 0 if none was, in a few steps.
    """
    rate, best, failed = guess, 0.0, False
    for _ in range(_MOST_PROBES):
        rounded = max(round(rate, -3), 1000)
        if sustains(rounded):
            best, rate = rounded, rate * _SEARCH_STEP
        else:
            failed, rate = True, rate / _SEARCH_STEP
        if best and failed:
            break
    return best


def highest_rate(effort: Effort) -> list[Figure]:
    """The highest rate that ten processes sustain, and what they commit when offered twice that."""
    floor = floors.data_floor_tps(2 * effort.scale, effort.repeats)
    # What a short overload commits, once the stores have grown, is a close first guess.
    gauge_s = max(8 * effort.scale, 2)
    gauge = Scenario(network="lan", rate=fmean(floor), duration=gauge_s, warmup=gauge_s / 2)
    guess = 0.95 * run(gauge).summary.throughput_tps
    best = search_rate(guess, partial(_sustains, seconds=30 * effort.scale))
    name = "n=10, lan: highest rate with p99 under 1 s (tx/s)"
    figures = [Figure(name, [best], "data floor", floor, at_least=0.5)]
    if best:
        finished = run(Scenario(network="lan", rate=2 * best, duration=60 * effort.scale))
        title, committed = "offered twice that", [finished.summary.throughput_tps]
        name = f"{title}: committed (tx/s)"
        figures.append(Figure(name, committed, "the highest rate", [best], at_least=0.8))
        figures += _growth(title, finished)
    return figures


def _growth(title: str, finished: Run) -> list[Figure]:
    """Compare a run's last tenth with its fifth, by when its windows and mempools have filled."""
    samples = finished.history.only(events.Sample)
    tenth = max(len(samples) // 10, 1)
    early, late = samples[4 * tenth : 5 * tenth] or samples, samples[-tenth:]
    private_mb = max(each.peak_private_mb or 0 for each in finished.summary.replicas)
    return [
        Figure(f"{title}: peak private memory (MB)", [private_mb], "limit", [100], at_most=1),
        *(
            Figure(
                f"{title}: {what} at the end",
                [fmean(getattr(sample, field) for sample in late)],
                "half-way",
                [fmean(getattr(sample, field) for sample in early)],
                at_most=target,
            )
            for what, field, target in (
                ("private memory (MB)", "largest_private_mb", 1.1),
                ("disk (MB)", "stores_mb", 1.1),
                ("cores busy", "cores_busy", None),
            )
        ),
    ]


def _saturation(title: str, summary: Summary) -> Figure:
    return Figure(f"{title}: runs saturated", [summary.host.saturated], "runs", [1], at_most=0)


def paper_load(effort: Effort) -> list[Figure]:
    """Whether ten processes carry the paper's load on its network."""
    finished = run(Scenario(rate=_PAPER_RATE, duration=20 * effort.scale))
    title, summary = "n=10, wan, 70k tx/s", finished.summary
    # Those of the last moments cannot have committed yet.
    due = _PAPER_RATE * (summary.duration_s - 1.5)
    committed = [summary.transactions.committed]
    return [
        Figure(f"{title}: committed", committed, "due 1.5 s before the end", [due], at_least=1),
        Figure(f"{title}: p99 (ms)", [_p99_ms(summary)], "limit", [1500], at_most=1),
        _saturation(title, summary),
        *_growth(title, finished),
    ]


def overload(effort: Effort) -> list[Figure]:
    """The paper's load when the protocol cannot carry it: round-robin, with three replicas down."""
    down = [f"0s crash {i}" for i in FAULTY]
    # Commits come in a burst every 8 s. The run ends between two, so both engines count the same.
    scenario = Scenario(rate=_PAPER_RATE, policy="rr", fault=down, duration=44 * effort.scale)
    finished, model = run(scenario), run(scenario.replace(engine="sim")).summary
    title, summary = "the same, rr, 3 down", finished.summary
    ours, theirs = [summary.throughput_tps], [model.throughput_tps or math.nan]
    counts = summary.transactions
    return [
        Figure(f"{title}: throughput (tx/s)", ours, "sim engine", theirs, at_least=0.85),
        Figure(f"{title}: rejected", [counts.rejected], "offered", [counts.offered]),
        *_growth(title, finished),
    ]


def large_committees(effort: Effort) -> list[Figure]:
    """How near 50 and 100 processes come to the simulation's pace."""
    figures = []
    for n, at_least in ((50, 0.85), (100, None)):
        scenario = Scenario(n=n, verify="shared", duration=max(10 * effort.scale, 5))
        ours, model = run(scenario).summary, run(scenario.replace(engine="sim")).summary
        name = f"n={n}, wan, shared checks: blocks per second"
        figures.append(
            Figure(name, [ours.blocks_per_s], "sim engine", [model.blocks_per_s], at_least)
        )
    return figures
