"""The four properties of Leader-Aware SMR. docs/properties.md states the bounds."""

import math

from testbed.analysis.epochs import epochs_of
from testbed.analysis.gaps import Gaps
from testbed.analysis.history import History
from testbed.analysis.liveness import LivenessJudge
from testbed.analysis.stability import Stability
from testbed.analysis.verdicts import (
    Agreement,
    ChainQuality,
    Epoch,
    LeaderUtilization,
    Properties,
)
from testbed.record import events
from testbed.scenario import timing

_NEVER_STABLE = "the network was never stable; a time with no fault but crashes would decide"


def judge(history: History, stability: Stability) -> Properties:
    """The verdicts on all four."""
    liveness = LivenessJudge(history, stability)
    gaps = liveness.gaps
    return Properties(
        agreement(history),
        liveness.verdict(),
        chain_quality(history, stability, gaps),
        leader_utilization(history, stability, gaps),
    )


def agreement(history: History) -> Agreement:
    """The verdict of the monitor that saw every commit and signature as the run went."""
    honest = history.scenario.n - len(history.scenario.dishonest)
    for conflict in history.only(events.Conflict):
        return Agreement("violated", conflict.description, honest, conflict.description)
    detail = f"no conflict among {honest} honest replicas in {len(history.blocks):,} blocks"
    return Agreement("holds", detail, honest, None)


def _stretches(history: History, stability: Stability, honest_rounds: set[int]) -> list[int]:
    """The lengths of the stretches of rounds with no honest block. The run ends in the last."""
    stretches = [0]
    for round_ in range(1, history.last_settled_round + 1):
        if round_ in honest_rounds or round_ in stability.excused_rounds:
            stretches.append(0)
        else:
            stretches[-1] += 1
    return stretches


def chain_quality(history: History, stability: Stability, gaps: Gaps) -> ChainQuality:
    """Whether every long enough stretch of rounds has a committed block by an honest leader."""
    committee, dishonest = history.scenario.committee, history.scenario.dishonest
    f = committee.f if committee.is_equal else max(committee.faulty_turns, len(dishonest))
    bound, blocks = history.protocol.depth * (5 * f + 2), history.blocks
    if not blocks:
        return ChainQuality("not_applicable", "no commits", None, None, bound)
    honest_rounds = {block.round for block in blocks if block.author not in dishonest}
    *ended, unended = stretches = _stretches(history, stability, honest_rounds)
    longest, rounds = max(stretches), len(stability.stable_rounds)
    share = round(len(honest_rounds) / len(blocks), 4)
    detail = f"{share:.0%} of blocks are honest"
    if longest <= bound and not rounds:
        return ChainQuality("not_applicable", f"{detail}; {_NEVER_STABLE}", share, None, bound)
    detail += f"; longest stretch without one {longest} rounds, bound {bound}"
    if longest > bound and not stability.overload:
        return ChainQuality("violated", detail, share, longest, bound)
    too_few = rounds <= bound and 2 * longest > rounds
    if longest > bound:
        detail += f", but {stability.overload}"
    elif too_few or not honest_rounds or unended > max([bound / 2, *ended]):
        needed_s = math.ceil(
            history.end_s * (1 + (bound + 1 - unended) / history.last_settled_round)
        )
        detail += f"; at this pace a run of {needed_s:,} s would decide"
    elif reason := gaps.too_short():
        detail += f"; {reason}"
    else:
        return ChainQuality("holds", detail, share, longest, bound)
    return ChainQuality("not_applicable", detail, share, longest, bound)


def _timeout_is_too_short(history: History, epochs: list[Epoch]) -> bool:
    """Whether a round under a live leader may not fit in the timeout, as the bounds assume.

    The slowest round is a worst case. So a timeout of half of it or more is too short only if
    rounds were in fact skipped with nobody down.
    """
    seen = any(epoch.down == 0 and epoch.skipped > epoch.bound for epoch in epochs)
    return history.scenario.timeout < timing.slowest_round_s(history.scenario) / (1 if seen else 2)


def leader_utilization(history: History, stability: Stability, gaps: Gaps) -> LeaderUtilization:
    """Whether each crash cost no more rounds than it may under Carousel."""
    epochs = epochs_of(history, stability)
    skipped = sum(epoch.skipped for epoch in epochs)
    holds = all(epoch.holds for epoch in epochs)
    for excused, reason in (
        (history.scenario.dishonest, "it is defined for crash faults only"),
        (not history.blocks and holds, "no commits"),
        (holds and not stability.stable_rounds, _NEVER_STABLE),
        (_timeout_is_too_short(history, epochs), "the timeout is shorter than a round"),
        (not holds, stability.overload),
        (holds, gaps.too_short()),
    ):
        if excused and reason:
            return LeaderUtilization("not_applicable", reason, skipped, [])
    worst = max(epochs, key=lambda epoch: (not epoch.holds, epoch.skipped + epoch.stalled))
    return LeaderUtilization("holds" if holds else "violated", _describe(worst), skipped, epochs)


def _describe(epoch: Epoch) -> str:
    """What an epoch lost, in words."""
    lost = epoch.skipped + epoch.stalled
    if not lost:
        return "no round skipped while the network was stable"
    text = f"{epoch.skipped} rounds skipped after '{epoch.cause}' at {round(epoch.at_s, 1):g} s"
    if epoch.stalled:
        text += f" and {epoch.stalled} more lost since the last block"
    if lost <= epoch.bound and epoch.relapses:
        return f"{text}, and a crashed replica was chosen again after commits had resumed"
    return f"{text}, bound {epoch.bound}"
