"""Paces replies, so that peers who ask without end cannot fill the uplink or starve each other."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from replica.step import Context, Timer
from replica.wire.codec import wire_bytes
from replica.wire.messages import Message

_MOST_QUEUED = 1 / 1024  # of the timeout: a reply is handed to the uplink this long before its turn


@dataclass(eq=False)
class Queue:
    """Replies of one kind. They get `share` of the uplink, with a burst of one timeout's worth."""

    timer: Timer
    share: float
    jobs: dict[int, Iterator[Message]] = field(default_factory=dict)  # by peer
    # When what has been sent will be paid for: in all, and at the last reply to each peer.
    paid_at_s: float = 0.0
    turns_s: dict[int, float] = field(default_factory=dict)


class Outbox:
    """Sends the replies of several queues, the first of which has priority.

    Without the shares, requests could slow the replica's own messages until rounds time out
    (`test_faulty_peers_cannot_fill_a_narrow_uplink`). Replies go to the uplink no faster than it
    can send them when it is otherwise idle, since an urgent one cannot overtake them there
    (`test_a_repair_does_not_wait_for_a_burst_of_other_replies`).
    """

    def __init__(self, context: Context, *queues: Queue) -> None:
        self._context = context
        self._queues = queues
        self._uplink_bytes_per_s = context.config.uplink_bytes_per_s
        self._sent_at_s = 0.0  # when an idle uplink would have sent the replies that it was given
        self._had_share_until_s: dict[int, float] = {}  # by peer, of all the queues together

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

    def _rank(self, job: tuple[Queue, int]) -> tuple[bool, int, float]:
        """A peer that has had less than its share goes first, whichever its queue.

        Otherwise faulty peers could shut it out with requests of a higher priority
        (`test_repairs_do_not_shut_out_a_peer_that_has_had_nothing`). Within a queue only what it
        has had of that queue counts, since the faulty can make it fetch much of another
        (`test_a_repair_is_not_put_last_for_what_its_peer_fetched_before`).
        """
        queue, to = job
        has_had_share = self._had_share_until_s.get(to, 0.0) > self._context.now_s
        return has_had_share, self._queues.index(queue), queue.turns_s.get(to, 0.0)

    def _send_next(self, queue: Queue, to: int) -> None:
        if (reply := next(queue.jobs[to], None)) is None:
            del queue.jobs[to]
            return
        self._context.send(reply, (to,))
        now_s, sending_s = self._context.now_s, wire_bytes(reply) / self._uplink_bytes_per_s
        self._sent_at_s = max(self._sent_at_s, now_s) + 2 * sending_s  # replies get half the uplink
        queue.paid_at_s = max(queue.paid_at_s, now_s) + sending_s / queue.share
        queue.turns_s[to] = max(queue.turns_s.get(to, 0.0), now_s) + sending_s / queue.share
        from_s = max(self._had_share_until_s.get(to, 0.0), now_s)
        self._had_share_until_s[to] = from_s + 2 * sending_s * len(self._context.others)
