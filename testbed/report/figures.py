"""The figures of a run or a comparison. Each gives back its caption, or None if it has no use."""

import math
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from testbed.analysis.course import course
from testbed.analysis.statistics import mean_interval
from testbed.analysis.traffic import Latencies
from testbed.record import events
from testbed.report import byzantine, style
from testbed.report.groups import Group
from testbed.report.timeline import draw_timeline


def timeline(path: Path, groups: Sequence[Group]) -> str:
    """Draw the stalls, the backlog and the latency over time."""
    courses = {group.name: course(group.first.history) for group in groups}
    draw_timeline(path, courses, byzantine.note_on_first_runs(groups))
    if not any(any(each.offered) for each in courses.values()):
        return "With no load there is no backlog and no latency."
    return (
        "The backlog counts what was rejected or lost too, since it never commits. Latency is "
        "the mean of what was offered at that moment and did commit; where none of it did, the "
        "line has a gap."
    )


def latency_distribution(path: Path, groups: Sequence[Group]) -> str | None:
    """Draw the share of transactions that committed within each latency."""
    latencies = {
        group.name: [each for run in group.runs if (each := Latencies(run.history)).total]
        for group in groups
    }
    if not any(latencies.values()):
        return None
    with style.figure(path, 2.7, byzantine.note(groups)) as figure:
        panel = figure.subplots()
        for name, look in style.looks(latencies).items():
            if latencies[name]:
                _draw_distribution(panel, latencies[name], label=style.label(name), **look)
        panel.set(xlabel="Latency (s, log scale)", ylabel="Committed within (%)", ylim=(0, 102))
        low_s, high_s = panel.dataLim.intervalx
        style.logarithmic(panel.xaxis, max(low_s, 1e-4), high_s)
        style.legend_above(figure, panel)
    caption = "Of every committed transaction, from when it was due. Further left is better."
    if any(len(group.runs) > 1 for group in groups):
        caption += " A line is the geometric mean of the runs, and its band the 95% interval."
    return caption


def _draw_distribution(panel: Axes, runs: Sequence[Latencies], **look: Any) -> None:
    """One policy's line and band. Means are of logarithms, since the axis is logarithmic."""
    percents = [0, 0.5, 1, *range(2, 99, 2), 99, 99.5, 100]
    logs = [
        [math.log(max(run.percentile_ms(percent) / 1000, 1e-4)) for run in runs]
        for percent in percents
    ]
    panel.plot([math.exp(fmean(each)) for each in logs], percents, markevery=0.15, **look)
    if intervals := [found for each in logs if (found := mean_interval(each))]:
        low_s, high_s = np.exp(intervals).T
        band = PolyCollection(
            [[*zip(low_s, percents, strict=True), *zip(high_s[::-1], percents[::-1], strict=True)]],
            facecolor=look["color"],
            alpha=0.15,
        )
        panel.add_collection(band, autolim=False)  # a wide band must not squeeze the lines


def host(path: Path, groups: Sequence[Group]) -> str | None:
    """Draw what real processes cost the machine. A simulation has no such figure."""
    samples = [group.first.history.only(events.Sample) for group in groups]
    if not any(samples):
        return None
    titles = {
        "cores_busy": "Cores busy",
        "largest_private_mb": "Private memory (MB)",
        "late_p99_ms": "Lateness p99 (ms)",
    }
    end_s = max(group.first.history.end_s for group in groups)
    looks = style.looks(group.name for group in groups)
    with style.figure(path, 2.5, byzantine.note_on_first_runs(groups)) as figure:
        panels = figure.subplots(1, len(titles))
        for panel, (name, title) in zip(panels, titles.items(), strict=True):
            for group, its in zip(groups, samples, strict=True):
                look = looks[group.name] | {"marker": "", "lw": 1}
                values = [getattr(sample, name) for sample in its]
                panel.plot([s.at_s for s in its], values, label=style.label(group.name), **look)
            style.from_zero(panel, title)
            panel.set(xlabel="Time (s)", xlim=(0, end_s))
        style.legend_above(figure, panels[0])
    return (
        "CPU of all processes together, the private memory of the largest replica, and how long "
        "after their due time messages and timers were handled."
    )
