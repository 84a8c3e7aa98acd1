"""The simulation's network, which turns a send into an event for each receiver."""

import math
from collections.abc import Callable, Iterator, Sequence
from heapq import heappush

from replica.wire.codec import wire_bytes
from replica.wire.messages import REPLIES, Batch, Message, round_of
from testbed.engines import assembly
from testbed.engines.engine import Envelope
from testbed.engines.sim.node import Event, Node
from testbed.record.trace import Trace
from testbed.scenario import Scenario

# Where work costs nothing, the clock could otherwise stand still on a network with no delay.
_SHORTEST_HOP_S, _SHORTEST_HOP_WITH_CPU_S = 1e-4, 1e-5

_Arrivals = list[tuple[int, float]]
"""Each replica that a message reaches, and when."""
_Groups = list[tuple[Sequence[int], float]]
"""The same, with the replicas in groups that it reaches together."""


def _rank(sender: Node, at_s: float) -> float:
    """Break ties between messages that arrive at one time, by a cheap hash of sender and time.

    A fixed order would put the same replicas into every quorum. Two messages on one link get the
    same rank, and so keep their order.
    """
    return at_s * sender.salt % 1.0 * sender.salt % 1.0


class SimNetwork:
    """Routes messages by the link model, the scenario's script and a test's rules."""

    def __init__(
        self,
        scenario: Scenario,
        nodes: list[list[Node]],
        queue: list[Event],
        serials: Iterator[int],
        trace: Trace | None,
    ) -> None:
        self._batch_bytes = scenario.batch_size
        self._nodes = nodes
        self._queue = queue
        self._serials = serials
        self._trace = trace
        self.shortest_hop_s = _SHORTEST_HOP_WITH_CPU_S if scenario.cpu else _SHORTEST_HOP_S
        """No message arrives sooner than this after it is sent."""
        self._rules: list[tuple[Callable[[Envelope], object], float]] = []
        # For each round that the script partitions, the side of each node that it names.
        self._sides = {
            each.round: {name: side for side, group in enumerate(each.groups) for name in group}
            for each in scenario.script
            if each.groups
        }
        self._mutes = {(s.round, s.mute) for s in scenario.script if s.mute is not None}

    def intercept(self, chosen: Callable[[Envelope], object], delay_s: float) -> None:
        """Hold up the chosen messages, or lose them if the delay is infinite."""
        self._rules.append((chosen, delay_s))

    def lift_rules(self) -> None:
        """End the script's partitions and mutes, and the rules of `intercept`."""
        self._sides.clear()
        self._mutes.clear()
        self._rules.clear()

    def send(self, node: Node, message: Message | bytes, to: tuple[int, ...], now_s: float) -> None:
        """Plan the arrival of `message` at each replica of `to` that it will reach."""
        if self._mutes and node.replica and (node.replica.pacemaker.round, node.id) in self._mutes:
            return
        soonest_s = now_s + self.shortest_hop_s
        # An honest replica sends a bare batch only as it seals it, and then to all the others.
        batch = message if type(message) is Batch and node.is_trusted else None
        if batch and node.uplink.is_steady and not (self._rules or self._trace):
            self._spread_batch(node, batch, node.uplink.broadcast(now_s), soonest_s)
            return
        size_bytes = wire_bytes(message, self._batch_bytes) if node.uplink.bytes_per_s else 0
        arrivals = node.uplink.route(to, size_bytes, now_s, is_reply=type(message) in REPLIES)
        if self._rules:
            arrivals = self._apply_rules(node.id, message, arrivals)
        if self._trace:
            self._trace.message(node.id, now_s, assembly.title_of(message), arrivals)
        if batch:
            self._spread_batch(node, batch, [((i,), due_s) for i, due_s in arrivals], soonest_s)
            return
        sides = self._sides.get(round_of(message) or 0) if self._sides else None
        for receiver, due_s in arrivals:
            at_s = due_s if due_s > soonest_s else soonest_s
            rank = _rank(node, at_s)
            for target in self._nodes[receiver]:
                if sides is None or sides.get(node.name) == sides.get(target.name):
                    event = (at_s, rank, next(self._serials), target, node.id, message)
                    heappush(self._queue, event)

    def _spread_batch(self, node: Node, batch: Batch, due: _Groups, soonest_s: float) -> None:
        """Hand a batch to the receivers that defer it, and make an event for each of the others.

        Under load most messages are batches, so it pays to give them no event and no step.
        """
        serial, nodes = next(self._serials), self._nodes
        for receivers, due_s in due:
            at_s = due_s if due_s > soonest_s else soonest_s
            arrival = (at_s, _rank(node, at_s), serial, batch)
            for receiver in receivers:
                for target in nodes[receiver]:
                    if target.defers_batches:
                        target.deferred.append(arrival)
                    else:
                        heappush(self._queue, target.event_for(arrival))

    def _apply_rules(self, sender: int, message: Message | bytes, arrivals: _Arrivals) -> _Arrivals:
        kind, round, kept = assembly.kind_of(message), round_of(message), []
        for receiver, due_s in arrivals:
            envelope = Envelope(sender, receiver, kind, round, message)
            extra_s = sum(delay_s for chosen, delay_s in self._rules if chosen(envelope))
            if extra_s != math.inf:
                kept.append((receiver, due_s + extra_s))
        return kept
