"""The simulation's loop: it takes the next event, steps its replica, and carries out the step."""

import math
from abc import abstractmethod
from bisect import bisect_left
from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count
from typing import Any

from replica.consensus import Replica
from replica.notes import Signed, proposes
from replica.step import Step
from replica.wire.failures import PluginError
from testbed.engines import frames
from testbed.engines.engine import Engine
from testbed.engines.sim.cpu import Core
from testbed.engines.sim.network import SimNetwork
from testbed.engines.sim.node import CORE, LAST, TIMER, Event, Node
from testbed.errors import RunFailed
from testbed.record.recorder import Recorder
from testbed.scenario import Scenario


class Scheduler(Engine):
    """Moves virtual time from event to event. `SimEngine` adds the starts and the faults.

    Beside a replica's own timers there are two of the simulation's: `start` for its first step,
    and `client` for its client's next batch.
    """

    def __init__(self, scenario: Scenario, recorder: Recorder, nodes: list[list[Node]]) -> None:
        self._scenario = scenario
        self._recorder = recorder
        self._nodes = nodes  # by id: the replica's node, and then its twin if it has one
        self._now_s = 0.0
        self._queue: list[Event] = []
        self._serials = count()
        self._reached: tuple[Any, ...] = ()  # all events that sort before this have happened
        self._network = SimNetwork(scenario, nodes, self._queue, self._serials, recorder.trace)
        self._is_catching_proposer = False
        # The rounds in which the script restarts a node just after its vote, with the node's name.
        self._bounces = {(s.round, str(s.bounce)) for s in scenario.script if s.bounce is not None}

    @abstractmethod
    def _boot(self, node: Node) -> None:
        """Give the node a new replica, which starts from the node's store."""

    @property
    def now_s(self) -> float:
        return self._now_s

    def catch_next_proposer(self, *, armed: bool) -> None:
        self._is_catching_proposer, self.caught = armed, None

    # Events

    def advance(self, until_s: float, done: Callable[[], object] | None = None) -> bool:
        queue = self._queue
        while queue and queue[0][0] <= until_s:
            self._reached = event = heappop(queue)
            self._now_s, _, _, node, sender, item = event
            if sender == TIMER and node.timers.get(item[0]) != item[1]:
                continue  # the timer has been set for another time since
            # Sealing its own batch is the one step that does not depend on the batches of others.
            if node.deferred and (sender != TIMER or item[0] != "client"):
                self._deliver_deferred(node)
            try:
                if node.paused is not None:
                    node.paused.append((sender, item))
                elif node.replica is None:
                    pass  # it is down, so the event is lost
                elif node.core is not None:
                    self._wait_for_core(node, node.replica, node.core, sender, item)
                elif sender == TIMER:
                    self._fire(node, node.replica, item[0], item[1])
                else:
                    self._carry_out(node, node.replica.on_message(item, sender, self._now_s))
            except PluginError as error:
                raise RunFailed(f"replica {node.id} stopped: {error}") from error
            if done is not None and done():
                return True
        self._now_s = max(self._now_s, until_s)
        self._reached = (self._now_s, math.inf)
        return done is not None and bool(done())

    def _push(self, at_s: float, rank: float, node: Node, sender: int, item: object) -> None:
        heappush(self._queue, (at_s, rank, next(self._serials), node, sender, item))

    def _set_timer(self, node: Node, name: str, at_s: float) -> None:
        """Set a timer. One that is already due fires a moment later, so that time always moves."""
        if node.timers.get(name) != at_s and at_s != math.inf:
            node.timers[name] = at_s
            fires_s = at_s if at_s > self._now_s else self._now_s + self._network.shortest_hop_s
            heappush(self._queue, (fires_s, LAST, next(self._serials), node, TIMER, (name, at_s)))

    def _fire(self, node: Node, replica: Replica, name: Any, at_s: float) -> None:
        if node.timers.get(name) != at_s:  # it was set anew while it waited for the core
            return
        del node.timers[name]
        if name == "start":
            self._carry_out(node, replica.start(self._now_s))
        elif name == "client" and node.client is not None:
            spans, payload = node.client.cut()
            self._carry_out(node, replica.on_transactions(spans, payload, self._now_s))
            self._set_timer(node, "client", node.client.cut_at_s)
        else:
            self._carry_out(node, replica.on_timer(name, self._now_s))

    def _carry_out(self, node: Node, step: Step) -> None:
        """Store the step's writes, record its notes, send its messages and set its timers."""
        if self._is_catching_proposer and proposes(step.notes):
            self._is_catching_proposer, self.caught, node.paused = False, node.id, []
            return
        if step.writes:
            node.store.apply(step.writes)
        if step.notes and not node.is_twin:
            self._recorder.record(node.id, self._now_s, step.notes)
        if node.is_byzantine:
            step.sends = [(frames.as_received(m, self._scenario), to) for m, to in step.sends]
        if node.core is not None:
            node.core.pay(step, node.id)
        else:
            for message, to in step.sends:
                self._network.send(node, message, to, self._now_s)
        if step.timers:
            for name, at_s in step.timers.items():
                self._set_timer(node, name, at_s)
        if node.is_trusted and node.replica is not None and not node.replica.awaits_batches:
            node.defers_batches = True
        elif node.defers_batches:
            self._stop_deferring(node)
        if self._bounces:
            self._bounce_after_vote(node, step)

    def _bounce_after_vote(self, node: Node, step: Step) -> None:
        for note in step.notes:
            if isinstance(note, Signed) and note.kind == "prepare":
                bounce = (note.round, node.name)
                if bounce in self._bounces:
                    self._bounces.remove(bounce)
                    self._boot(node)

    # Deferred batches

    def catch_up(self) -> None:
        for node, *_ in self._nodes:
            self._deliver_deferred(node)

    def _deliver_deferred(self, node: Node) -> None:
        """Give the replica, in one step, the deferred batches that have arrived by now."""
        deferred = node.deferred
        deferred.sort()
        if (arrived := bisect_left(deferred, self._reached)) and node.replica is not None:
            step = node.replica.on_honest_batches([each[3] for each in deferred[:arrived]])
            del deferred[:arrived]
            node.store.apply(step.writes)
            if step.notes:
                self._recorder.record(node.id, self._now_s, step.notes)

    def _stop_deferring(self, node: Node) -> None:
        """Deliver the batches that have arrived, and make events of those still on their way."""
        self._deliver_deferred(node)
        node.defers_batches = False
        while node.deferred:
            heappush(self._queue, node.event_for(node.deferred.pop()))

    # Steps that take time

    def _wait_for_core(
        self, node: Node, replica: Replica, core: Core, sender: int, item: Any
    ) -> None:
        """Queue a message or a timer for the core, or go on working if the core has come free."""
        if sender == CORE:
            if item is core.task:  # otherwise the task was lost in a crash
                self._work(node, replica, core)
        else:
            core.hold(sender, item)
            if core.task is None:
                self._free_core_at(self._now_s + core.costs.wake, node, core)

    def _free_core_at(self, at_s: float, node: Node, core: Core) -> None:
        core.task = object()
        self._push(at_s, LAST, node, CORE, core.task)

    def _work(self, node: Node, replica: Replica, core: Core) -> None:
        """Send the messages of the step that has just ended, and begin the next step.

        A step's writes and notes take effect as it begins, so a crash during it falls between the
        store and the send.
        """
        for message, to in core.unsent:
            self._network.send(node, message, to, self._now_s)
        core.unsent, core.task, core.clock_s = [], None, self._now_s
        taken = (TIMER, ("start", node.timers["start"])) if "start" in node.timers else core.take()
        if taken is None:
            return
        item: Any
        sender, item = taken
        if sender == TIMER:
            self._fire(node, replica, *item)
        else:
            core.receive(item)
            self._carry_out(node, replica.on_message(item, sender, self._now_s))
        if not node.is_twin:
            self._recorder.replicas[node.id].cpu_s = round(core.busy_s, 3)
        self._free_core_at(core.clock_s, node, core)
