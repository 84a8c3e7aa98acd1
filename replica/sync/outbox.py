"""Paces replies, so that peers who ask without end cannot fill the uplink or starve each other.

The order is start-time fair queueing (Goyal, Vin and Cheng, 1996). A *flow* is one peer's replies
in one queue. Flows get bytes in proportion to their queues' weights, and none carries a debt of
more than one reply. So nothing that the faulty ask for, or once made a peer fetch, can put it last.

The tests named below are in tests/protocol/test_serving.py.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from replica.step import Context, Timer
from replica.wire.codec import wire_bytes
from replica.wire.messages import Message

REPLY_SHARE = 1 / 2  # of the uplink, for all replies. The link model sends them at this pace.
_MOST_QUEUED = 1 / 1024  # of the timeout: a reply is handed to the uplink this long before its turn


@dataclass(eq=False)
class Queue:
    """Replies of one kind. At most they get `share` of the uplink, plus one timeout's worth."""

    timer: Timer
    share: float
    weight: float = 1
    jobs: dict[int, Iterator[Message]] = field(default_factory=dict)  # by peer
    paid_at_s: float = 0.0  # when `share` will have paid for what has been sent
    next_turns: dict[int, float] = field(default_factory=dict)  # by peer, in virtual time


class Outbox:
    """Sends the replies of several queues.

    Without the shares, requests could slow the replica's own messages until rounds time out.
    Replies go to the uplink no faster than it can send them when it is otherwise idle, since an
    urgent one cannot overtake them there
    (`test_a_repair_does_not_wait_for_a_burst_of_other_replies`).
    """

    def __init__(self, context: Context, *queues: Queue) -> None:
        self._context = context
        self._queues = queues
        self._uplink_bytes_per_s = context.config.uplink_bytes_per_s
        self._sent_at_s = 0.0  # when an idle uplink would have sent the replies that it was given
        self._turn = 0.0  # the virtual time: the turn of the latest reply

    def add(self, queue: Queue, to: int, replies: Iterable[Message]) -> None:
        """Queue `replies` in place of those still queued for `to`. Each is made when it is sent."""
        queue.jobs[to] = iter(replies)
        self.send_due()

    def send_due(self) -> None:
        """Send as many replies as the pace allows, and set the timers for the rest."""
        context = self._context
        while due := [q for q in self._queues if q.jobs and self._due_s(q) <= context.now_s]:
            self._send_next(*min(((q, to) for q in due for to in q.jobs), key=self._rank))
        for queue in self._queues:
            if queue.jobs:
                context.set_timer(queue.timer, self._due_s(queue))

    def _due_s(self, queue: Queue) -> float:
        timeout_s = self._context.config.timeout_s
        return max(queue.paid_at_s - timeout_s, self._sent_at_s - _MOST_QUEUED * timeout_s)

    def _rank(self, flow: tuple[Queue, int]) -> tuple[float, float, float]:
        """The earliest turn goes first, then the weightiest queue, then who has waited longest."""
        queue, to = flow
        turn = queue.next_turns.get(to, 0.0)
        return max(turn, self._turn), -queue.weight, turn

    def _send_next(self, queue: Queue, to: int) -> None:
        if (reply := next(queue.jobs[to], None)) is None:
            del queue.jobs[to]
            return
        self._context.send(reply, (to,))
        now_s, sending_s = self._context.now_s, wire_bytes(reply) / self._uplink_bytes_per_s
        self._sent_at_s = max(self._sent_at_s, now_s) + sending_s / REPLY_SHARE
        queue.paid_at_s = max(queue.paid_at_s, now_s) + sending_s / queue.share
        self._turn = max(self._turn, queue.next_turns.get(to, 0.0))
        queue.next_turns[to] = self._turn + sending_s / queue.weight
