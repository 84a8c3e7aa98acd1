"""Finds the authors whose batches keep coming just too late for a vote.

A voter waits a while for a missing batch before it fetches it and suspects its author. An author
that delivers within that wait could otherwise slow every honest round, and never be suspected
(`test_batches_that_come_just_before_the_fetch_slow_few_rounds`).
"""

from replica.wire.committee import Committee

_EXCUSED_SHARE = 1 / 16  # of the time, over all voters and faulty authors


class Lateness:
    """How long each author has lately kept this replica's votes waiting.

    The count drains slowly, since on a noisy network all are late at times. Authors are not
    compared with each other, because a faulty leader can make any of them look late. The faulty
    share `allowance_s`.
    """

    def __init__(self, committee: Committee, allowance_s: float) -> None:
        most_faulty = max(committee.most_faulty, 1)
        self._allowance_s = allowance_s / most_faulty
        # To delay one voter can be enough to delay a round, so they can take the voters in turn.
        self._drain_rate = _EXCUSED_SHARE / most_faulty / committee.n
        self._counts: dict[int, tuple[float, float]] = {}  # by author: the count, and as of when

    def add(self, author: int, late_s: float, now_s: float) -> bool:
        """Count a wait, and say whether `author` is past its allowance. If so, it starts afresh."""
        count_s, then_s = self._counts.pop(author, (0.0, now_s))
        count_s = max(count_s - self._drain_rate * (now_s - then_s), 0) + late_s
        if count_s > self._allowance_s:
            return True
        self._counts[author] = (count_s, now_s)
        return False
