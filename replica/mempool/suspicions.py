"""Which authors are suspected of withholding their batches, and until when.

Nobody can prove that a batch was withheld, so anybody's word is enough, and a suspicion runs out.
In a `BatchReceipt` the suspicions are called `doubts`. The tests named below are in
tests/protocol/test_receipts.py.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from replica.config import MAX_CLOCK_SKEW_S
from replica.step import Context
from replica.wire.failures import Refusal

_SHORTEST, _LONGEST = 2, 256  # timeouts

Suspects = tuple[tuple[int, float], ...]
"""Each suspected author, and the time on the wall clock at which its suspicion ends."""


class _Suspicion(NamedTuple):
    since_s: float = 0.0
    until_s: float = 0.0
    longest_before_s: float = 0.0  # of the same author's recent suspicions


class Suspicions:
    """Calls `on_urgent` when the others must be told of a suspicion before theirs runs out."""

    def __init__(self, context: Context, on_urgent: Callable[[], None]) -> None:
        self._context = context
        self._on_urgent = on_urgent
        self._timeout_s = context.config.timeout_s
        self._by_author: dict[int, _Suspicion] = {}
        self._last_heard: Suspects = ()

    def current(self) -> dict[int, float]:
        """The authors that are suspected now, each with the time at which that ends."""
        now_s = self._context.clock_s
        return {author: s.until_s for author, s in self._by_author.items() if s.until_s > now_s}

    def suspect(self, authors: Iterable[int]) -> None:
        """Suspect each of `authors`, for twice as long as the last time.

        So a mishap costs little, and an attacker can force ever fewer fetches
        (`test_each_suspicion_lasts_twice_as_long_as_the_last`). A running suspicion is lengthened
        to that, since the author may have raised a short one itself
        (`test_an_author_cannot_shorten_its_next_suspicion_by_raising_one_itself`). It is also made
        to last as long again as it has so far, since the author may have kept it going
        (`test_nor_by_keeping_one_going`).
        """
        now_s = self._context.clock_s
        shortest_s, longest_s = _SHORTEST * self._timeout_s, _LONGEST * self._timeout_s
        for author in sorted(set(authors)):
            since_s, _, before_s = self._running_or_new(author)
            self._extend(author, since_s + min(max(2 * before_s, shortest_s), longest_s))
            self._extend(author, now_s + min(now_s - since_s, longest_s))

    def adopt(self, suspects: Suspects) -> None:
        """Take over a peer's suspicions.

        Their ends are rounded up. Otherwise a faulty peer could keep a leader in suspicions so
        short that nobody else hears of them, and the leader would wait for receipts for ever
        (`test_suspicions_too_short_to_be_passed_on_starve_nobody`). They are also cut to well
        within the limit. Otherwise it could make this replica repeat an end that the others refuse,
        along with all else that it says (`test_peers_accept_whatever_a_replica_passes_on`).
        """
        if suspects == self._last_heard:  # most peers say the same
            return
        n, step_s = self._context.config.committee.n, _SHORTEST * self._timeout_s
        latest_s = self._context.clock_s + _LONGEST * self._timeout_s
        limit_s = latest_s + 2 * step_s + MAX_CLOCK_SKEW_S
        if any(author >= n or until_s > limit_s for author, until_s in suspects):
            raise Refusal("malformed")
        for author, until_s in suspects:
            self._extend(author, math.ceil(round(min(until_s, latest_s) / step_s, 6)) * step_s)
        self._last_heard = suspects

    def _running_or_new(self, author: int) -> _Suspicion:
        """The suspicion of `author` that is running, or else one of no length that begins now."""
        now_s, last = self._context.clock_s, self._by_author.get(author, _Suspicion())
        if last.until_s > now_s:
            return last
        # The past only halves with each long pause. Forgiven whole, it would be worth pausing for.
        pauses = (now_s - last.until_s) // (_LONGEST * self._timeout_s)
        longest_s = max(last.longest_before_s, last.until_s - last.since_s)
        return _Suspicion(now_s, now_s, longest_s * 0.5**pauses)

    def _extend(self, author: int, until_s: float) -> None:
        running = self._running_or_new(author)
        if until_s > running.until_s:
            self._by_author[author] = running._replace(until_s=until_s)
            if running.until_s < self._context.clock_s + self._timeout_s:
                self._on_urgent()
