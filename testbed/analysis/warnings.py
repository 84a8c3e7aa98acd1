"""What a reader must know before trusting a run's figures."""

import math
from collections.abc import Iterable, Iterator
from fractions import Fraction
from itertools import groupby
from statistics import fmean

from replica.config import MAX_CLOCK_SKEW_S
from testbed.analysis.history import History
from testbed.analysis.stability import Stability
from testbed.analysis.traffic import Latencies, Latency, Transactions, throughput_tps, total_wait_s
from testbed.analysis.wording import apart, name_replicas, percent
from testbed.record import events
from testbed.scenario.timing import one_way_delays_s

SATURATED_LATE_P99_MS = 50.0
SATURATED_CPU_SHARE = 0.9
SATURATED_DELAY_SHARE = 0.1
_EASY_CPU_SHARE = 0.35  # at which a host is seldom late
_LEFT_BEHIND = 5  # timeouts


def saturation(history: History) -> str | None:
    """Why the host, and not the protocol, set the result, if it did."""
    load, cores = history.ended.load, history.only(events.Started)[0].cores
    if load is None or cores is None:
        return None
    delay_ms = 1000 * fmean(one_way_delays_s(history.scenario))
    if load.late_p99_ms > SATURATED_LATE_P99_MS:
        return f"1% of messages and timers were handled over {load.late_p99_ms:.0f} ms late"
    if load.cores_busy > SATURATED_CPU_SHARE * cores:
        return f"the run kept {load.cores_busy:.1f} of {cores} cores busy"
    if delay_ms and load.late_mean_ms > SATURATED_DELAY_SHARE * delay_ms:
        added, delay = apart(load.late_mean_ms, 0)[0], apart(delay_ms, 0)[0]
        return f"it added {added} ms to links of {delay} ms, on average"
    return None


def warnings(
    history: History, stability: Stability, counts: Transactions, latency: Latency | None
) -> list[str]:
    """Every warning of a run, as whole sentences, with the gravest first."""
    overload = stability.overload
    return [
        *_of_the_ending(history),
        *(history.scenario.roster.warnings if history.scenario.roster else ()),
        *([f"Overload: {overload}. No policy could keep up."] if overload else []),
        *_of_the_host(history),
        *_of_the_policy(history),
        *_of_progress(history, overloaded=bool(overload)),
        *_of_faults(history),
        *_of_stragglers(history),
        *_of_load(history, counts, latency),
        *_of_the_warm_up(history),
    ]


def _of_the_ending(history: History) -> Iterator[str]:
    if history.ended.outcome != "finished":
        cause = history.ended.error or "it was interrupted"
        yield f"The run ended early, at {history.end_s:.1f} s: {cause}."


def _of_the_policy(history: History) -> Iterator[str]:
    # Where agreement broke, one round may have two blocks, and a pure policy two answers.
    if history.only(events.Conflict):
        return
    for impure in history.only(events.Impure):
        first, second = impure.leaders
        yield (
            f"The policy is not pure: for round {impure.round} and the same chain, it named "
            f"{first} at one replica and {second} at another, and such rounds fail. It must not "
            "use random, read a clock or keep state on self: use chain.pick and fold instead."
        )


def _of_the_host(history: History) -> Iterator[str]:
    """Warn if the machine, or the lack of a model of one, set the speed."""
    scenario = history.scenario
    if reason := saturation(history):
        shared = "--verify shared, " if scenario.verify == "each" else ""
        yield (
            f"The host was saturated: {reason}. These figures measure this machine, not the "
            f"protocol. Try --slow-motion {_enough_slow_motion(history)}, {shared}a lower --n or "
            "--rate, or --engine sim."
        )
    if scenario.engine == "sim" and not scenario.cpu and max(one_way_delays_s(scenario)) < 0.001:
        yield (
            "The sim engine has no CPU cost without --cpu, so with so little delay its speed "
            "means nothing."
        )


def _enough_slow_motion(history: History) -> int:
    """From the work that each round took, and the rounds that the network would have allowed."""
    scenario, load = history.scenario, history.ended.load
    cores = history.only(events.Started)[0].cores
    if load is None or cores is None:
        return 2
    round_s = (2 if history.protocol.chained else 7) * fmean(one_way_delays_s(scenario))
    rounds = max(state.round for state in history.ended.replicas) - len(history.timeouts)
    working_s = history.end_s - len(history.timeouts) * scenario.timeout
    shortfall = max(working_s / round_s / max(rounds, 1), 1) if round_s else 1
    factor = max(load.cores_busy / cores * shortfall / _EASY_CPU_SHARE, 2)
    steps = (2, 3, 5, 10, 20, 30, 50, 100, 200, 500, 1000)
    return next((step for step in steps if step >= factor * scenario.slow_motion), steps[-1])


def _beside_a_third(history: History, replicas: Iterable[int]) -> str:
    """Their share of the stake, with enough decimals to show on which side of a third it is."""
    committee = history.scenario.committee
    share = Fraction(100 * committee.stake_of(replicas), committee.total)
    return f"{apart(share, Fraction(100, 3))[0]}%"


def _why_no_quorum(history: History) -> str:
    committee, state = history.scenario.committee, history.states[-1][0]
    if committee.is_equal:
        return f"no quorum of {committee.quorum} honest replicas was up and connected"
    needed, held = apart(
        Fraction(100 * committee.quorum, committee.total),
        Fraction(100 * state.connected, committee.total),
    )
    reason = (
        f"no quorum was up and connected: it takes {needed}% of the stake, and the honest "
        f"replicas in touch held {held}%"
    )
    if down := sorted(state.down, key=lambda i: -committee.stake[i]):
        share, names = _beside_a_third(history, down), name_replicas(history.scenario, down)
        reason += f". Down, with {share} of the stake: {names}"
    return reason


def _why_no_commits(history: History, *, overloaded: bool) -> str:
    """The likeliest reason why a run ended in a stall, as a clause."""
    scenario, depth = history.scenario, history.protocol.depth
    if history.states and history.states[-1][0].connected < scenario.committee.quorum:
        return _why_no_quorum(history)
    if overloaded:
        return "the replicas were overloaded"
    if not history.timeouts and not history.silent_at_end_s:
        return "the run was too short"
    faulty = {*(history.faults[-1].down if history.faults else ()), *scenario.dishonest}
    ring = groupby(i not in faulty for i in scenario.committee.everyone * depth)
    if all(len(list(row)) < depth for is_live, row in ring if is_live):
        if scenario.committee.is_equal and depth == 4:
            return (
                "three-chain with votes to the next leader needs four live leaders in a row, and "
                "the crashes leave no such four; use --votes all"
            )
        if scenario.policy in ("rr", "round-robin") and not scenario.committee.is_equal:
            return (
                f"rr gives each replica one turn, whatever its stake, and the faulty ones leave no "
                f"{depth} live leaders in a row; cometbft and random go by stake"
            )
    return "rounds timed out: their leaders were faulty or cut off, or the timeout too short"


def _of_progress(history: History, *, overloaded: bool) -> Iterator[str]:
    """Warn of time with no quorum or no commits, and of timeouts that no fault explains."""
    scenario, blocks, silent_s = history.scenario, history.blocks, history.silent_at_end_s
    no_quorum_s = history.end_s - sum(until_s - at_s for at_s, until_s in history.quorum_periods)
    if not blocks and history.ended.outcome == "failed":
        return
    if blocks and no_quorum_s > 0.05:
        ends_so = not silent_s and history.states[-1][0].connected < scenario.committee.quorum
        why = f" At the end, {_why_no_quorum(history)}." if ends_so else ""
        yield f"For {no_quorum_s:.1f} s of the run, no honest quorum was up and connected.{why}"
    if not blocks or silent_s:
        reason = _why_no_commits(history, overloaded=overloaded)
        when = f" in the last {apart(silent_s, 0, decimals=0)[0]} s" if blocks else ""
        yield f"No commits{when}: {reason}."
    faultless = all(state.stable and not state.down for state, _ in history.states)
    if history.timeouts and faultless and not scenario.dishonest and not overloaded:
        cause = "the timeout is too short for this network or load, or the policy too slow"
        if history.only(events.Disputed):
            cause = f"replicas disagreed on leaders. Either the policy is not pure, or {cause}"
        yield f"{len(history.timeouts)} rounds timed out with no fault: {cause}."


def _past_the_budget(history: History, replicas: set[int], were: str) -> str:
    committee = history.scenario.committee
    if committee.is_equal:
        return f"{len(replicas)} replicas {were}, more than f = {committee.f}"
    share = _beside_a_third(history, replicas)
    return f"Replicas with {share} of the stake {were}, and under a third may be"


def _of_faults(history: History) -> Iterator[str]:
    """Warn of more faults than the protocol bears, and of faults that did nothing."""
    scenario, committee = history.scenario, history.scenario.committee
    wiped = history.faults[-1].wiped if history.faults else ()
    unsafe = {*scenario.dishonest, *wiped}
    at_once = ({*state.down, *state.wiped, *scenario.dishonest} for state, _ in history.states)
    faulty = max(at_once, key=committee.stake_of, default=unsafe)
    if not committee.tolerates(unsafe):
        were = "are Byzantine" + " or wiped" * bool(wiped)
        yield f"{_past_the_budget(history, unsafe, were)}: agreement may break."
    elif not committee.tolerates(faulty):
        yield (
            f"{_past_the_budget(history, faulty, 'were faulty at once')}. Agreement is still "
            "guaranteed, but progress is not until enough of them return."
        )
    if scenario.crash_every is not None and scenario.crash_every >= scenario.duration:
        yield "--crash-every crashed nothing: the run ends before its first crash."
    for late in (fault for fault in scenario.fault if fault.at_s >= scenario.duration):
        yield f"'{late}' did nothing: the run ends at that moment."
    for roll in scenario.fault:
        if roll.at_s < scenario.duration < (end_s := roll.end_s(scenario.n)):
            yield f"'{roll}' may not have reached every replica: it takes until {end_s:g} s."
    if clocks := history.only(events.ClocksApart):
        yield (
            f"From {clocks[0].at_s:.1f} s, clocks were up to {max(c.apart_s for c in clocks):g} s "
            f"apart, past the limit of {MAX_CLOCK_SKEW_S:g} s. Replicas that far apart refuse each "
            "other's blocks, so they count as not connected."
        )
    for ignored in history.only(events.Ignored)[:10]:
        yield f"'{ignored.action}' at {ignored.at_s:.1f} s did nothing: {ignored.reason}."
    if evidence := history.only(events.Equivocation):
        culprits = ", ".join(map(str, sorted({each.culprit for each in evidence})))
        yield f"Honest replicas hold evidence of equivocation by: {culprits}."
    honest = (state for state in history.ended.replicas if state.id not in scenario.dishonest)
    if behind := [str(state.id) for state in honest if state.payloads_missed]:
        yield (
            f"Further behind than the payload window, and caught up on headers alone: replica "
            f"{', '.join(behind)}. --keep-payloads keeps them all."
        )


def _of_stragglers(history: History) -> Iterator[str]:
    """Figures count a block from its first commit, and so would hide a replica that is stuck."""
    if history.ended.outcome != "finished":
        return
    long_ago_s = history.end_s - _LEFT_BEHIND * history.scenario.timeout
    owed = sum(block.committed_at_s < long_ago_s for block in history.blocks)
    heights = [state.height for state in history.ended.replicas]
    up = [i for i, from_s, _, crashed in history.lives if not crashed and from_s < long_ago_s]
    if behind := sorted((i for i in up if heights[i] < owed), key=heights.__getitem__):
        height = f"{heights[behind[0]]:,}" + (" and up" if behind[1:] else "")
        yield (
            f"Left behind: {name_replicas(history.scenario, behind)} ended at height {height}, "
            f"of {len(history.blocks):,}. The figures count "
            "each block from its first commit at any honest replica."
        )


def _of_the_warm_up(history: History) -> Iterator[str]:
    """Warn if a backlog from the warm-up made throughput higher than the load."""
    scenario, warmup_s = history.scenario, history.scenario.warmup
    if not 0 < warmup_s < history.end_s:
        return
    offered = math.fsum(
        rate / scenario.n * max(min(until_s, down_s) - max(from_s, up_s, warmup_s), 0)
        for from_s, until_s, rate in history.rates
        for _, up_s, down_s, _ in history.lives
    )
    offered_tps, counted_tps = offered / (history.end_s - warmup_s), throughput_tps(history)
    if counted_tps > 1.05 * offered_tps and any(rate for _, _, rate in history.rates):
        counted, due = apart(counted_tps, offered_tps, decimals=0)
        yield (
            f"Throughput counts a backlog from the warm-up: {counted} tx/s committed "
            f"after it, of {due} offered. Run for longer."
        )


def _of_load(history: History, counts: Transactions, latency: Latency | None) -> Iterator[str]:
    """Warn if rejected or waiting transactions make the latency look better than it was."""
    if counts.rejected:
        yield (
            f"Overload: {percent(counts.rejected, counts.offered)} of transactions were rejected "
            "by full mempools, and have no part in the latency."
        )
    # By Little's law, this many are on their way when the system keeps up.
    waited_s = sum(total_wait_s(span, at_s) for at_s, span in history.committed_spans)
    usual = waited_s / (history.end_s or 1)
    if at_all_rates := sum((until_s - from_s) * rate for from_s, until_s, rate in history.rates):
        usual *= history.rates[-1][2] * history.end_s / at_all_rates  # the last rate over the mean
    least_ms = Latencies(history, with_waiting=True).percentile_ms(99) if latency else 0.0
    hides_tail = latency is not None and least_ms > 1.2 * latency.p99
    if hides_tail or (counts.committed and counts.pending > max(2 * usual, 0.05 * counts.offered)):
        least_s, _ = apart(least_ms / 1000, latency.p99 / 1000 if latency else 0)
        tail = f" With them, p99 is at least {least_s} s." if hides_tail else ""
        yield (
            f"Latency {'looks better than it was' if latency else 'is unknown'}: "
            f"{percent(counts.pending, counts.offered, 0)} of transactions were still waiting at "
            f"the end, and only committed ones count.{tail}"
        )
