"""The link model: when a message arrives, if it does. The sender works it out."""

from collections.abc import Sequence
from dataclasses import dataclass
from random import Random

from transport.topology import Topology

REPLY_SHARE = 1 / 2
"""The share of an uplink's bandwidth at which replies leave."""


@dataclass(frozen=True, slots=True)
class Network:
    """The network when nothing is wrong with it."""

    topology: Topology
    delay_s: float = 0.0
    """Added to the topology's delay on every link."""
    jitter_s: float = 0.0
    """Each message takes up to this much longer, drawn uniformly."""
    loss: float = 0.0
    """The chance that a message is lost."""

    def one_way_s(self, source: int, target: int) -> float:
        """The delay from `source` to `target`, without jitter."""
        return self.topology.delay_s(source, target) + self.delay_s


@dataclass(frozen=True, slots=True)
class Disruption:
    """What is wrong with the network at present."""

    cuts: frozenset[tuple[int, int]] = frozenset()
    """The source and the target of each link that carries nothing."""
    slow_s: tuple[tuple[int, float], ...] = ()
    """Each slow endpoint, with the extra delay on its links in both directions."""
    loss: float | None = None
    """The chance that a message is lost, in place of the network's."""


class Uplink:
    """The links from one endpoint. They share its bandwidth, and each keeps its order.

    Messages leave one after another, except that *replies* to requests leave at half the bandwidth,
    and later messages to other peers pass them on the other half, as packets do on a real uplink.
    Otherwise a peer could hold up a proposal by asking for something large just before it.
    """

    def __init__(
        self, network: Network, source: int, n: int, bytes_per_s: float | None, seed: str
    ) -> None:
        self._network = network
        self._source = source
        self.bytes_per_s = bytes_per_s
        """The bandwidth, or None if there is no limit."""
        self._random = Random(seed)
        # When the replies sent so far will have left, and when the other messages will.
        self._replied_at_s = self._free_at_s = 0.0
        self._last_due_s = [0.0] * n  # by target; no later message may arrive before this
        self._was_slowed = False
        self.disrupt(Disruption())

    def disrupt(self, disruption: Disruption) -> None:
        """Apply `disruption`, in place of the last one, to the messages sent from now on."""
        source, slow_s = self._source, dict(disruption.slow_s)
        self._loss = self._network.loss if disruption.loss is None else disruption.loss
        self._delays_s = [
            None
            if (source, target) in disruption.cuts
            else self._network.one_way_s(source, target)
            + slow_s.get(source, 0.0)
            + slow_s.get(target, 0.0)
            for target in range(len(self._last_due_s))
        ]
        self._was_slowed |= bool(slow_s)
        varies = self._network.jitter_s or self.bytes_per_s or self._loss or self._was_slowed
        self.is_steady = not varies
        """Whether each message takes just its link's least delay. Then it overtakes no earlier one,
        and no later one can overtake it (`test_steady_links_keep_their_order_when_slowed`)."""
        self._by_delay: dict[float, list[int]] = {}
        for target, delay_s in enumerate(self._delays_s):
            if target != source and delay_s is not None:
                self._by_delay.setdefault(delay_s, []).append(target)

    def broadcast(self, now_s: float) -> list[tuple[Sequence[int], float]]:
        """Like `route` to all the others, in groups that arrive together. It needs `is_steady`."""
        return [(targets, now_s + delay_s) for delay_s, targets in self._by_delay.items()]

    def route(
        self, targets: Sequence[int], size_bytes: int, now_s: float, *, is_reply: bool = False
    ) -> list[tuple[int, float]]:
        """Send a message, and give each target that it reaches with the time of its arrival."""
        delays_s = self._delays_s
        if self.is_steady:
            return [(i, now_s + delay_s) for i in targets if (delay_s := delays_s[i]) is not None]
        jitter_s, last_due_s, draw = self._network.jitter_s, self._last_due_s, self._random.random
        if self.bytes_per_s and len(targets) > 1:  # or the low ids would always be served first
            targets = self._random.sample(targets, len(targets))
        bytes_per_s, loss, sent_s = self.bytes_per_s, self._loss, now_s
        arrivals = []
        for target in targets:
            delay_s = delays_s[target]
            if delay_s is None:
                continue
            if bytes_per_s:
                sent_s = self._queue(size_bytes / bytes_per_s, now_s, is_reply=is_reply)
            if loss and draw() < loss:
                continue
            due_s = sent_s + delay_s + jitter_s * draw() if jitter_s else sent_s + delay_s
            if due_s < last_due_s[target]:
                due_s = last_due_s[target]
            last_due_s[target] = due_s
            arrivals.append((target, due_s))
        return arrivals

    def _queue(self, sending_s: float, now_s: float, *, is_reply: bool) -> float:
        """Give the time when a message will have left. It takes `sending_s` at full bandwidth."""
        start_s = max(now_s, self._free_at_s)
        if is_reply:
            self._replied_at_s = max(start_s, self._replied_at_s) + sending_s / REPLY_SHARE
            return self._replied_at_s
        beside_replies_s = min(max(self._replied_at_s - start_s, 0), sending_s / (1 - REPLY_SHARE))
        self._free_at_s = start_s + sending_s + beside_replies_s * REPLY_SHARE
        return self._free_at_s
