"""What a reader must know before trusting a run's figures."""

from collections.abc import Iterator
from statistics import fmean

from testbed import events
from testbed.analysis.history import History
from testbed.analysis.load import Latency, Transactions
from testbed.analysis.properties import one_way_delays_s, quorum_periods

SATURATED_LATE_P99_MS = 50.0
SATURATED_CPU_SHARE = 0.9
SATURATED_DELAY_SHARE = 0.1


def saturation(history: History) -> str | None:
    """Why the host, and not the protocol, set the result, if it did."""
    load, cores = history.ended.load, events.only(events.Started, history.events)[0].cores
    if load is None or cores is None:
        return None
    delay_ms = 1000 * fmean(one_way_delays_s(history.scenario))
    if load.late_p99_ms > SATURATED_LATE_P99_MS:
        return f"1% of messages and timers were handled over {load.late_p99_ms:.0f} ms late"
    if load.cores_busy > SATURATED_CPU_SHARE * cores:
        return f"the run kept {load.cores_busy:.1f} of {cores} cores busy"
    if delay_ms and load.late_mean_ms > SATURATED_DELAY_SHARE * delay_ms:
        return f"it added {load.late_mean_ms:.1f} ms to links of {delay_ms:.1f} ms, on average"
    return None


def warnings(history: History, counts: Transactions, latency: Latency | None) -> list[str]:
    return [
        *_of_the_ending(history),
        *_of_the_host(history),
        *_of_progress(history),
        *_of_faults(history),
        *_of_load(history, counts, latency),
    ]


def _of_the_ending(history: History) -> Iterator[str]:
    if history.ended.outcome != "finished":
        cause = history.ended.error or "it was interrupted"
        yield f"The run ended early, at {history.end_s:.1f} s: {cause}"


def _of_the_host(history: History) -> Iterator[str]:
    scenario = history.scenario
    if reason := saturation(history):
        shared = "--verify shared, " if scenario.verify == "each" else ""
        yield (
            f"The host was saturated: {reason}. These figures measure this machine, not the "
            f"protocol. Try {shared}a lower --n or --rate, or --engine sim."
        )
    if scenario.engine == "sim" and max(one_way_delays_s(scenario)) < 0.001:
        yield "The sim engine has no CPU cost, so with so little delay its speed means nothing."


def _longest_run_of_live_leaders(history: History) -> int:
    n, faulty = history.scenario.n, history.faults[-1].down if history.faults else ()
    if not faulty:
        return n + history.protocol.depth
    return max((b - a - 1) % n for a, b in zip(faulty, [*faulty[1:], faulty[0]], strict=True))


def _of_progress(history: History) -> Iterator[str]:
    scenario, blocks = history.scenario, history.blocks
    too_few_in_a_row = _longest_run_of_live_leaders(history) < 4 <= history.protocol.depth
    silent_s = history.end_s - max((block.committed_at_s for block in blocks), default=0)
    if not blocks or silent_s > 5 * scenario.timeout:
        if not history.states or (not history.timeouts and silent_s < 5 * scenario.timeout):
            reason = "the run was too short"
        elif not quorum_periods(history) or not history.states[-1][0].quorum:
            reason = f"no quorum of {scenario.committee.quorum} replicas was up and connected"
        elif too_few_in_a_row:
            reason = (
                "three-chain with votes to the next leader needs four live leaders in a row, and "
                "the crashes leave no such four; use --votes all"
            )
        else:
            reason = "rounds timed out, because their leaders were faulty or the timeout too short"
        yield f"No commits{f' in the last {silent_s:.0f} s' if blocks else ''}: {reason}."
    if history.timeouts and not history.faults and not scenario.dishonest:
        yield (
            f"{len(history.timeouts)} rounds timed out with no fault: the timeout is too short for "
            "this network or load, or the replicas disagree on their leaders."
        )


def _of_faults(history: History) -> Iterator[str]:
    scenario, f = history.scenario, history.scenario.committee.f
    dishonest = scenario.dishonest
    faulty = max((len({*state.down, *dishonest}) for state, _ in history.states), default=0)
    if len(dishonest) > f:
        yield f"{len(dishonest)} replicas are Byzantine, more than f = {f}: agreement may break."
    elif faulty > f:
        yield (
            f"{faulty} replicas were faulty at once, more than f = {f}. Agreement is still "
            "guaranteed, but progress is not until enough of them return."
        )
    for ignored in events.only(events.Ignored, history.events)[:10]:
        yield f"'{ignored.action}' at {ignored.at_s:.1f} s did nothing: {ignored.reason}."
    if evidence := events.only(events.Equivocation, history.events):
        culprits = ", ".join(map(str, sorted({each.culprit for each in evidence})))
        yield f"Honest replicas hold evidence of equivocation by: {culprits}."
    if behind := [str(state.id) for state in history.ended.replicas if state.payloads_missed]:
        yield (
            f"Further behind than the payload window, and caught up on headers alone: replica "
            f"{', '.join(behind)}. --keep-payloads keeps them all."
        )


def _of_load(history: History, counts: Transactions, latency: Latency | None) -> Iterator[str]:
    if counts.rejected:
        yield (
            f"Overload: {counts.rejected / counts.offered:.1%} of transactions were rejected by "
            "full mempools, and have no part in the latency."
        )
    if latency is not None:
        # By Little's law, this many are on their way when the system keeps up.
        usual = counts.committed / history.end_s * latency.mean / 1000
        if counts.pending > max(2 * usual, 0.05 * counts.offered):
            yield (
                f"Latency looks better than it was: {counts.pending / counts.offered:.0%} of "
                "transactions were still waiting at the end, and only committed ones count."
            )
