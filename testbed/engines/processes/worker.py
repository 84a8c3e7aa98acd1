"""One replica's process.

It waits until a message, a timer or its client's next batch is due, and hands that to the replica.
It then carries out the step: it stores the writes, reports the notes, and only then sends.
"""

import gc
import math
import os
import pickle
import select
import signal
import time
import traceback
from collections import Counter
from dataclasses import dataclass
from heapq import heappop, heappush
from itertools import count
from pathlib import Path
from random import Random

from replica.notes import Rejected, proposes
from replica.step import Step, Timer
from replica.store.disk import DiskStore
from replica.wire import codec
from replica.wire.failures import PluginError, StoreError
from replica.wire.keys import Ed25519, SharedChecks
from replica.wire.messages import REPLIES
from replica.wire.signing import Verifier
from testbed.engines import assembly, frames
from testbed.engines.client import Client
from testbed.engines.processes import lateness, pipes, pushback
from testbed.engines.processes.throttle import Throttle
from testbed.host.spawn import die_with_parent, tune_for_messaging
from testbed.record import stores
from testbed.scenario import Scenario
from testbed.scenario.offered_load import RateChange
from testbed.user_code.watchdog import Watch
from transport.endpoint import Endpoint
from transport.segments import Descriptor, Segment

LOG_NAME = "replica.log"
_LATENESS_EVERY_S = 0.5


@dataclass(frozen=True)
class Assignment:
    """All that a replica's process is given as it is spawned."""

    replica: int
    scenario: bytes  # pickled, with any classes that the child could not import
    folder: Path
    endpoint: Endpoint
    shared_checks: Segment | None
    commands: Descriptor
    reports: Descriptor


def main(assignment: Assignment) -> None:
    """Run a replica until the process is killed. An error is logged and told to the supervisor."""
    die_with_parent()
    tune_for_messaging()
    path = stores.store_path(assignment.folder, assignment.replica) / LOG_NAME
    log = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o644)
    os.dup2(log, 1)
    os.dup2(log, 2)
    try:
        with Watch(stores.busy_flag(assignment.folder, assignment.replica)):
            Worker(assignment).run()
    except Exception as error:
        explained = isinstance(error, PluginError | StoreError)
        text = str(error) if explained else f"{type(error).__name__}: {error}"
        try:
            traceback.print_exc()
        finally:  # the disk may be full
            os.write(assignment.reports.number, pipes.pack(pipes.Failed(text[:2000])))
            os._exit(1)


class Worker:
    """Drives one replica in real time. Its times are the scenario's, counted from the start."""

    def __init__(self, assignment: Assignment) -> None:
        scenario: Scenario = pickle.loads(assignment.scenario)
        me, folder, segment = assignment.replica, assignment.folder, assignment.shared_checks
        self._scenario, self._me, self._traced = scenario, me, scenario.trace
        self._slow_motion = scenario.slow_motion
        self._byzantine = me in scenario.dishonest
        self._shuffle = Random(f"wakes {scenario.seed} {me}").shuffle
        self._endpoint = assignment.endpoint
        self._endpoint.open()
        # `select` is precise to the microsecond, but takes only low descriptor numbers.
        self._frames = os.dup(self._endpoint.fileno())
        self._commands = os.dup(assignment.commands.number)
        self._reports = assignment.reports.number
        self._unpacker = pipes.Unpacker[pipes.Command](pipes.Command)
        keys = Ed25519(
            scenario.n, scenario.seed, SharedChecks(segment.attach()) if segment else None
        )
        label = stores.label(folder, scenario, me, keys.name)
        self._store = DiskStore(stores.store_path(folder, me), label, fsync=scenario.fsync)
        verifier = Verifier(scenario.committee, keys)
        self._replica = assembly.assemble(scenario, me, verifier, self._store)
        self._uplink = assembly.make_uplink(scenario, me, str(me))
        self._epoch_s = math.nan
        self._submitted: list[pipes.Submit] = []
        self._rate_changes: list[RateChange] = []  # that the client has yet to hear of
        self._timers: dict[Timer, float] = {}
        # A heap of frames that are not yet handled: due time, order of arrival, sender and bytes.
        self._inbox: list[tuple[float, int, int, bytes]] = []
        self._order = count()
        self._late: Counter[int] = Counter()
        self._late_total_s = 0.0
        self._resumed_at_s = 0.0
        self._throttle: Throttle | None = None
        self._catching_proposer = False
        self._pushback = pushback.Pushback(scenario)
        self._held_back_until_s = 0.0  # the client's next batch is not cut before then

    def _now_s(self) -> float:
        return (time.monotonic() - self._epoch_s) / self._slow_motion

    def run(self) -> None:
        """Wait for the supervisor's signal to begin, and then serve the replica for ever."""
        gc.freeze()  # what start-up has made is never garbage, so no collection need look at it
        self._report(pipes.Ready())
        while math.isnan(self._epoch_s):
            self._read_commands()
        signal.signal(signal.SIGCONT, self._on_resume)
        now_s, height = self._now_s(), self._replica.ledger.head.height
        self._resumed_at_s = now_s
        print(f"{now_s:.3f}s: running from height {height}", flush=True)
        self._report(pipes.Running(now_s, height))
        client = Client(self._scenario, self._me, now_s, self._rate_changes)
        self._rate_changes.clear()
        self._carry_out(self._replica.start(now_s), now_s)
        report_at_s = now_s + _LATENESS_EVERY_S
        while True:
            while self._submitted:
                submit = self._submitted.pop(0)
                client.submit(submit.transaction, submit.at_s)
            next_frame_s = self._inbox[0][0] if self._inbox else math.inf
            next_cut_s = max(client.cut_at_s, self._held_back_until_s)
            # The round's timer is always set, so this is finite.
            self._wait(min(next_frame_s, next_cut_s, *self._timers.values()))
            now_s = self._now_s()
            while self._rate_changes:
                client.change_rate(self._rate_changes.pop(0))
            self._handle_due(client, now_s)
            if now_s >= report_at_s:
                self._report_lateness()
                report_at_s = now_s + _LATENESS_EVERY_S

    def _wait(self, until_s: float) -> None:
        """Sleep until `until_s` or until something comes, and read what has come."""
        timeout_s = max(until_s - self._now_s(), 0) * self._slow_motion
        readable = select.select((self._frames, self._commands), (), (), timeout_s)[0]
        if self._commands in readable:
            self._read_commands()
        if self._frames in readable:
            for due_s, sender, frame in self._endpoint.receive():
                heappush(self._inbox, (due_s, next(self._order), sender, frame))

    def _read_commands(self) -> None:
        chunk = os.read(self._commands, 1 << 16)
        if not chunk:  # the supervisor is gone
            os._exit(1)
        for command in self._unpacker.feed(chunk):
            if isinstance(command, pipes.Begin):
                self._epoch_s = command.epoch_s
            elif isinstance(command, pipes.Disrupt):
                self._uplink.disrupt(command.disruption)
            elif isinstance(command, pipes.Throttle):
                self._throttle = Throttle(command.factor) if command.factor != 1 else None
            elif isinstance(command, pipes.Skew):
                self._replica.context.skew_s = command.offset_s
            elif isinstance(command, pipes.ChangeRate):
                self._rate_changes.append(command.change)
            elif isinstance(command, pipes.CatchNextProposer):
                self._catching_proposer = command.armed
            else:
                self._submitted.append(command)

    def _handle_due(self, client: Client, due_by_s: float) -> None:
        """Handle messages before timers, or a timeout could overtake one that would prevent it."""
        inbox, replica = self._inbox, self._replica
        while inbox and inbox[0][0] <= due_by_s:
            due_s, _, sender, frame = heappop(inbox)
            now_s = self._begin_step(due_s)
            if now_s - due_s > pushback.LATE_S and due_s >= self._resumed_at_s:
                self._pushback.on_late_message(now_s - due_s, now_s)
            self._carry_out(replica.on_message(frame, sender, now_s), now_s)
        for timer in list(self._timers):
            if self._timers[timer] <= due_by_s:
                now_s = self._begin_step(self._timers.pop(timer))
                self._carry_out(replica.on_timer(timer, now_s), now_s)
        if max(client.cut_at_s, self._held_back_until_s) <= due_by_s:
            self._serve_client(client)

    def _serve_client(self, client: Client) -> None:
        """Seal the batch that is due, unless the host is too far behind to take it."""
        replica, now_s = self._replica, self._now_s()
        uncommitted_bytes = replica.mempool.backlog_bytes()[self._me]
        if self._pushback.holds_back(uncommitted_bytes, now_s):
            self._held_back_until_s = now_s + pushback.RETRY_S
            if rejected := self._pushback.reject_excess(client, uncommitted_bytes, now_s):
                self._report(pipes.Stepped(now_s, [Rejected(rejected)]))
        else:
            now_s = self._begin_step(client.cut_at_s)
            self._carry_out(replica.on_transactions(*client.cut(), now_s), now_s)

    def _begin_step(self, due_s: float) -> float:
        """Give the time, and record how late the step is, unless a fault held it up."""
        now_s = self._now_s()
        if due_s >= self._resumed_at_s:
            self._late[lateness.bucket(now_s - due_s)] += 1
            self._late_total_s += now_s - due_s
        return now_s

    def _on_resume(self, *_: object) -> None:
        """Note the end of a pause or of a throttle's sleep, for which the host is not to blame."""
        self._resumed_at_s = self._now_s()

    def _carry_out(self, step: Step, now_s: float) -> None:
        """Store, report and send, in that order.

        If a vote left before it was stored, a crash could make the replica vote twice
        (`test_a_vote_that_cannot_be_stored_is_never_sent`).
        """
        if self._catching_proposer and proposes(step.notes):
            self._report(pipes.Caught())
            while self._catching_proposer:  # it is killed here, unless another was caught first
                self._read_commands()
        if step.writes:
            self._store.apply(step.writes)
        if self._throttle:
            self._keep_pace(self._throttle, exactly=bool(step.sends))
        if step.notes:  # before the sends, so that the supervisor knows of all that peers do
            self._report(pipes.Stepped(now_s, step.notes))
        for message, to in step.sends:
            if self._byzantine or isinstance(message, bytes):
                frame = frames.frame_of(message, self._scenario)
            else:
                frame = codec.encode(message)
            sent_s = self._now_s()
            arrivals = self._uplink.route(to, len(frame), sent_s, is_reply=type(message) in REPLIES)
            self._shuffle(arrivals)  # whoever is woken first gets a core first
            self._endpoint.send(frame, arrivals)
            if self._traced:
                self._report(pipes.Sent(sent_s, assembly.title_of(message), arrivals))
        self._timers.update(step.timers)
        if self._throttle and step.sends:
            self._keep_pace(self._throttle, exactly=False)

    def _keep_pace(self, throttle: Throttle, *, exactly: bool) -> None:
        throttle.keep_pace(exactly=exactly)
        self._on_resume()

    def _report_lateness(self) -> None:
        self._report(pipes.Lateness(dict(self._late), self._late_total_s, self._endpoint.dropped))
        self._late.clear()
        self._late_total_s = self._endpoint.dropped = 0

    def _report(self, report: pipes.Report) -> None:
        frame = pipes.pack(report)
        while frame:
            frame = frame[os.write(self._reports, frame) :]
