"""How long honest clients' transactions waited, held against the bound on liveness.

A batch waits from its sealing to its commit. Time in a queue that moves as fast as it can is no
fault of the protocol, so the wait starts afresh when one of these blocks is committed:

- an honest leader's block with an earlier batch of the same author, since it lists all that it can;
- a block that honest batches half fill, if its leader is honest or it has a batch of that author.

So a Byzantine leader cannot pass a trickle off as a backlog
(`test_a_trickle_does_not_pass_for_a_backlog`).
"""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from testbed.analysis.history import History
from testbed.analysis.liveness_bound import Bounds
from testbed.analysis.stability import Period


class Wait(NamedTuple):
    """The part of one batch's wait that counts against liveness."""

    length_s: float
    author: int
    bound_s: float
    is_overdue: bool
    is_open: bool
    """Whether the run ends in it."""


class Waits:
    """Finds the waits that matter. A wiped replica has lost batches, so its client is left out."""

    def __init__(self, history: History, bounds: Bounds) -> None:
        self._history, self._bounds = history, bounds
        self._committee = history.scenario.committee
        self._starts_s = [period.state.at_s for period, _ in bounds.by_period]
        self.longest: Wait | None = None
        """The longest wait, or the longest that broke the bound, if one did."""
        self._longest_ended_s = 0.0
        self._longest_open: Wait | None = None
        self._overdue_if_connected: dict[int, Wait] = {}
        # Longest first, since a stretch that is shorter than a known wait cannot matter.
        for length_s, author, from_s, until_s in sorted(self._stretches(), reverse=True):
            if length_s <= min(self._longest_ended_s, history.scenario.timeout):
                break
            self._examine(author, from_s, until_s)
        self._judge_the_partly_connected()

    def _stretches(self) -> Iterator[tuple[float, int, float, float]]:
        """Each stretch in which a batch waited and its queue stood still, with its length."""
        history = self._history
        block_bytes, dishonest = history.scenario.block_size, history.scenario.dishonest
        moved_s: dict[int, list[float]] = defaultdict(list)  # by author
        all_moved_s: list[float] = []
        for block in history.commits:
            batches = [history.batches[key] for key in block.batches if key in history.batches]
            honest_bytes = sum(s.count * s.tx_bytes for batch in batches for s in batch.spans)
            is_full = 2 * honest_bytes >= block_bytes
            is_honest = block.author not in dishonest
            if is_full and is_honest:
                all_moved_s.append(block.at_s)
            elif is_full or is_honest:
                for author in {batch.replica for batch in batches}:
                    moved_s[author].append(block.at_s)
        wiped = history.faults[-1].wiped if history.faults else ()
        # Of an author's batches that commit together, the first has waited longest.
        first_sealed_s: dict[int, dict[float, float]] = defaultdict(dict)
        for key in sorted(history.batches):
            if (batch := history.batches[key]).replica not in wiped:
                until_s = history.committed_at_s.get(key, history.end_s)
                first_sealed_s[batch.replica].setdefault(until_s, batch.at_s)
        for author, sealed_s in first_sealed_s.items():
            moves_s, last_move_s = sorted(moved_s[author] + all_moved_s), 0.0
            for until_s, from_s in sealed_s.items():
                from_s = max(from_s, last_move_s)  # an earlier batch has covered the time before
                between_s = moves_s[bisect_right(moves_s, from_s) : bisect_right(moves_s, until_s)]
                last_move_s = between_s[-1] if between_s else last_move_s
                for earlier_s, later_s in pairwise([from_s, *between_s, until_s]):
                    yield later_s - earlier_s, author, earlier_s, later_s

    def _examine(self, author: int, from_s: float, until_s: float) -> None:
        for wait in self._counted(author, from_s, until_s, assume_connected=False):
            self._keep_if_longest(wait)
            if not wait.is_open:
                self._longest_ended_s = max(self._longest_ended_s, wait.length_s)
            elif self._longest_open is None or wait > self._longest_open:
                self._longest_open = wait
        for wait in self._counted(author, from_s, until_s, assume_connected=True):
            if wait.is_overdue:
                self._overdue_if_connected.setdefault(author, wait)

    def _keep_if_longest(self, wait: Wait) -> None:
        longest = self.longest
        if longest is None or (wait.is_overdue, wait) > (longest.is_overdue, longest):
            self.longest = wait

    def _counted(
        self, author: int, from_s: float, until_s: float, *, assume_connected: bool
    ) -> Iterator[Wait]:
        """The time that counts in a stretch, as it stands at the end of each period in it.

        Time counts while liveness is promised and no replica that is up is cut off, since the
        author may be that one. Other time is left out, and resets the count if it did harm.
        """
        first = max(bisect_right(self._starts_s, from_s) - 1, 0)
        waited_s, backoff = 0.0, 1.0
        for period, bound in self._bounds.by_period[first : bisect_left(self._starts_s, until_s)]:
            start_s, end_s = max(from_s, period.state.at_s), min(until_s, period.until_s)
            is_connected = assume_connected or not self._cut_off_stake(period)
            if period.promises_liveness and is_connected and author not in period.state.down:
                backoff = backoff if waited_s else self._bounds.backoff_at(start_s)
                waited_s += end_s - start_s
                is_overdue = waited_s > bound.wait_s * backoff
                yield Wait(waited_s, author, bound.wait_s, is_overdue, end_s == self._history.end_s)
            elif period.disrupted or author in period.state.down:
                waited_s = 0.0

    def _cut_off_stake(self, period: Period) -> int:
        """Of the honest replicas that are up, but paused or out of the others' reach."""
        faulty = {*period.state.down, *self._history.scenario.dishonest}
        return self._committee.total - self._committee.stake_of(faulty) - period.state.connected

    def _judge_the_partly_connected(self) -> None:
        """The log does not say who is cut off. But if more starve than are, one of them is not."""
        starved = self._overdue_if_connected
        periods = (period for period, _ in self._bounds.by_period if period.promises_liveness)
        partly = [period for period in periods if self._cut_off_stake(period)]
        cut_off = [self._cut_off_stake(period) for period in partly]
        if self._committee.stake_of(starved) > max(cut_off, default=0):
            # Each of these periods may have cut off other replicas, and then the run cannot tell.
            is_sure = self._committee.stake_of(starved) > sum(cut_off)
            self._keep_if_longest(max(starved.values())._replace(is_overdue=is_sure))

    def too_short(self) -> str | None:
        """Why the run ends too soon to tell, if it does, and how long a run would."""
        wait, end_s = self._longest_open, self._history.end_s
        if wait is None:
            return None
        usual_s = self._longest_ended_s + 2 * self._bounds.last.round_s
        if wait.length_s <= usual_s and (self._longest_ended_s or wait.length_s <= end_s / 2):
            return None
        bound_s = wait.bound_s * self._bounds.backoff_at(end_s - wait.length_s)
        return (
            f"the run ends with transactions of replica {wait.author} waiting for "
            f"{wait.length_s:.1f} s, and the bound is {bound_s:.1f} s; a run of "
            f"{math.floor(end_s + bound_s - wait.length_s) + 1:,} s would decide"
        )
