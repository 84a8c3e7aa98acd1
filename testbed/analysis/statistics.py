"""Means and spreads over repeated runs, and ratios over paired seeds."""

import math
from collections.abc import Sequence
from statistics import fmean, stdev
from typing import NamedTuple

# Student's t at 97.5%, by degrees of freedom. One between two entries takes the wider.
_T_975 = {
    1: 12.706, 2: 4.303, 3: 3.182, 4: 2.776, 5: 2.571, 6: 2.447, 7: 2.365, 8: 2.306, 9: 2.262,
    10: 2.228, 12: 2.179, 15: 2.131, 20: 2.086, 30: 2.042, 60: 2.000, 120: 1.980,
}  # fmt: skip


class Spread(NamedTuple):
    mean: float
    deviation: float | None  # of the sample; None for a single run


class Ratio(NamedTuple):
    value: float
    interval: tuple[float, float] | None  # 95%


def spread(values: Sequence[float]) -> Spread:
    return Spread(fmean(values), stdev(values) if len(values) > 1 else None)


def paired_ratio(values: Sequence[float], baselines: Sequence[float]) -> Ratio | None:
    """The geometric mean of the pairs' ratios, with a t interval on their logarithms."""
    if not all(values) or not all(baselines):
        return None
    logs = [math.log(value / base) for value, base in zip(values, baselines, strict=True)]
    mean, deviation = spread(logs)
    if deviation is None:
        return Ratio(math.exp(mean), None)
    t = _T_975[max(degrees for degrees in _T_975 if degrees < len(logs))]
    margin = t * deviation / math.sqrt(len(logs))
    return Ratio(math.exp(mean), (math.exp(mean - margin), math.exp(mean + margin)))
