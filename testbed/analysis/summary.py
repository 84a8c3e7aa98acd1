"""The summary of a run, as summary.json holds it."""

import math
from collections import Counter
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from testbed.analysis import traffic
from testbed.analysis.history import History
from testbed.analysis.properties import judge
from testbed.analysis.stability import Stability
from testbed.analysis.verdicts import Properties
from testbed.analysis.warnings import saturation, warnings
from testbed.record import events

FORMAT = 1


class Rounds(Struct, frozen=True):
    """Counts of rounds.

    Attributes:
        total: The rounds up to that of the last committed block.
        skipped: Those of them that have no committed block.
        timeouts: The rounds in which an honest replica timed out.
        by_reputation: The committed blocks whose author was chosen by reputation.
        disputed: The rounds that honest replicas entered with different leaders.
    """

    total: int
    skipped: int
    timeouts: int
    by_reputation: int
    disputed: int


class ReplicaSummary(Struct, frozen=True):
    """One replica at the end of the run.

    Attributes:
        id: Its id.
        region: Where it was placed.
        honest: False for a Byzantine replica or a twin. One that crashed is honest.
        height: The height that it had committed.
        blocks_authored: How many of the committed blocks it proposed.
        payloads_missed: Committed batches that grew too old to fetch before it had them.
        cpu_s: The CPU time of its process. This and the next two are None in a simulation.
        peak_rss_mb: The most memory that its process had resident.
        peak_private_mb: The most that it did not share with others.
        stake: Its stake.
        name: Its name in the committee file, or "".
    """

    id: int
    region: str
    honest: bool
    height: int
    blocks_authored: int
    payloads_missed: int
    cpu_s: float | None
    peak_rss_mb: float | None
    peak_private_mb: float | None
    stake: int = 1
    name: str = ""


class Host(Struct, frozen=True):
    """How the machine coped with real processes. Its measurements are None in a simulation.

    Attributes:
        saturated: Whether the machine, and not the protocol, may have set the result.
        machine: What kind of machine it was.
        cores: How many cores the run could use.
        late_p99_ms: The 99th percentile of how late messages and timers were handled.
        late_mean_ms: The mean of the same.
        cores_busy: How many cores were busy, on average.
        dropped_frames: Messages that the transport had no room for, as to a dead replica.
    """

    saturated: bool
    machine: str | None
    cores: int | None
    late_p99_ms: float | None
    late_mean_ms: float | None
    cores_busy: float | None
    dropped_frames: int | None


class Summary(Struct, frozen=True):
    """A run's figures and verdicts, as summary.json holds them.

    Attributes:
        format: The version of this layout.
        scenario: Every option, as a scenario file holds it.
        engine: `processes` or `sim`.
        outcome: `finished`, `interrupted` or `failed`.
        error: Why the run failed, or None.
        duration_s: How long it ran, in the scenario's time.
        throughput_tps: Transactions committed per second, after the warm-up.
        latency_ms: The latency of committed transactions that were due after the warm-up, or None
            if there were none.
        blocks: How many blocks were committed.
        chain_digest: The digest of the last one, or None.
        transactions: What became of the transactions.
        rounds: How many rounds there were, and how many were lost.
        properties: The verdicts on the four properties.
        refused: How many messages honest replicas refused, by reason.
        equivocations: How many double signatures they saw, up to 1,000.
        replicas: Each replica at the end, by id.
        host: How the machine coped.
        warnings: What a reader should know before trusting these figures.
        stalled_s: The sum of the gaps between commits that are longer than the timeout. The gaps at
            the start and at the end count too.
        longest_gap_s: The longest gap, whatever the timeout. Unlike the figure in
            `properties.liveness`, it includes any time with no quorum.
    """

    format: int
    scenario: dict[str, Any]
    engine: str
    outcome: events.Outcome
    error: str | None
    duration_s: float
    throughput_tps: float
    latency_ms: traffic.Latency | None
    blocks: int
    chain_digest: str | None
    transactions: traffic.Transactions
    rounds: Rounds
    properties: Properties
    refused: dict[str, int]
    equivocations: int
    replicas: list[ReplicaSummary]
    host: Host
    warnings: list[str]
    # Older files lack these: see `complete`.
    stalled_s: float = math.nan
    longest_gap_s: float = math.nan

    @property
    def blocks_per_s(self) -> float:
        """Committed blocks per second, over the whole run."""
        return self.blocks / self.duration_s if self.duration_s else 0.0

    @property
    def failed(self) -> bool:
        """Whether the run failed or violated agreement. The other verdicts are only findings."""
        return self.outcome == "failed" or self.properties.agreement.verdict == "violated"


def _replicas(history: History) -> list[ReplicaSummary]:
    scenario = history.scenario
    stake = scenario.stake or scenario.committee.stake
    authored = Counter(block.author for block in history.blocks)
    return [
        ReplicaSummary(
            state.id,
            scenario.links.topology.region(state.id),
            state.id not in scenario.dishonest,
            state.height,
            authored[state.id],
            state.payloads_missed,
            state.cpu_s,
            state.peak_rss_mb,
            state.peak_private_mb,
            stake[state.id],
            scenario.names[state.id],
        )
        for state in history.ended.replicas
    ]


def _host(history: History) -> Host:
    started, used = history.only(events.Started)[0], history.ended.load
    return Host(
        saturated=saturation(history) is not None,
        machine=started.machine,
        cores=started.cores,
        late_p99_ms=used.late_p99_ms if used else None,
        late_mean_ms=used.late_mean_ms if used else None,
        cores_busy=used.cores_busy if used else None,
        dropped_frames=used.dropped_frames if used else None,
    )


def summarize(history: History) -> Summary:
    """Compute every figure and verdict from a run's events."""
    blocks, ended, stability = history.blocks, history.ended, Stability(history)
    counts, latency = traffic.count_transactions(history), traffic.Latencies(history).figures()
    return Summary(
        format=FORMAT,
        scenario=history.scenario.to_dict(),
        engine=history.scenario.engine,
        outcome=ended.outcome,
        error=ended.error,
        duration_s=round(history.end_s, 3),
        throughput_tps=traffic.throughput_tps(history),
        latency_ms=latency,
        blocks=len(blocks),
        chain_digest=blocks[-1].digest if blocks else None,
        transactions=counts,
        rounds=Rounds(
            total=blocks[-1].round if blocks else 0,
            skipped=len(history.skipped),
            timeouts=len(history.timeouts),
            by_reputation=sum(block.elected_by == "reputation" for block in blocks),
            disputed=len(history.only(events.Disputed)),
        ),
        properties=judge(history, stability),
        refused=ended.refused,
        equivocations=len(history.only(events.Equivocation)),
        replicas=_replicas(history),
        host=_host(history),
        warnings=warnings(history, stability, counts, latency),
        stalled_s=history.stalled_s,
        longest_gap_s=_longest_gap_s(history),
    )


def _longest_gap_s(history: History) -> float:
    return round(max(until_s - from_s for from_s, until_s in history.gaps), 3)


def complete(saved: Summary, history: History) -> Summary:
    """A saved summary, with the figures added that the release which saved it did not have."""
    if math.isnan(saved.stalled_s):
        saved = replace(saved, stalled_s=history.stalled_s)
    if math.isnan(saved.longest_gap_s):
        saved = replace(saved, longest_gap_s=_longest_gap_s(history))
    return saved
