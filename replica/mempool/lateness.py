"""Finds the authors whose batches keep coming just too late for a vote.

A voter waits a while for a missing batch before it fetches it and suspects its author. An author
that delivers within that wait could otherwise slow every honest round, and never be suspected
(`test_batches_that_come_just_before_the_fetch_slow_few_rounds`).
"""

from collections.abc import Sequence

from replica.wire.committee import Committee

_USUAL_SPREAD = 1.5  # honest authors differ, since near authors' batches come sooner


def most_for_the_honest(amounts: Sequence[float], committee: Committee) -> float:
    """Given an amount for each author, one that is well past what some honest author must have."""
    stake = 0
    for author in sorted(committee.everyone, key=amounts.__getitem__, reverse=True):
        stake += committee.stake[author]
        if stake > committee.fault_budget:
            break
    return _USUAL_SPREAD * amounts[author]


class Lateness:
    """How long each author has kept this replica's votes waiting.

    Authors are compared with each other, since on a busy or noisy network all are late at times.
    The faulty share `allowance_s` on top of that.
    """

    def __init__(self, committee: Committee, allowance_s: float) -> None:
        self._committee = committee
        self._allowance_s = allowance_s / max(committee.most_faulty, 1)
        self._late_s = [0.0] * committee.n

    def add(self, author: int, late_s: float) -> bool:
        """Count a wait, and say whether `author` now stands out. If so, it starts afresh."""
        self._late_s[author] += late_s
        usual_s = most_for_the_honest(self._late_s, self._committee)
        if stands_out := self._late_s[author] > usual_s + self._allowance_s:
            self._late_s[author] = usual_s
        return stands_out
