"""How much of each author's backlog a block may list.

On a limited uplink, a block that lists many batches is slow to send. A faulty author can make
countless tiny ones (`test_tiny_batches_do_not_bloat_an_honest_leaders_blocks`), and an outage
leaves many of everyone's (`test_a_backlog_of_small_batches_does_not_stop_the_chain`).
"""

import math
from collections.abc import Sequence

from replica.config import Config
from replica.wire.committee import Committee

_USUAL_SPREAD = 1.5  # honest backlogs differ, since near authors' batches come sooner
# Shares of the timeout that it may take to send a block's list to all:
_FOR_USUAL = 1 / 2
_FOR_SPARE = 1 / 32  # what authors have beyond the usual
_FOR_RANGES = 1 / 8  # one range of each faulty author, since a range is listed whole
_FEW = 8  # batches; an author may always have so many
_REF_BYTES = 45  # what it adds to a block to list a batch


def usual(backlogs: Sequence[int], committee: Committee) -> float:
    """How large a backlog may be and not stand out. Faulty authors' own cannot raise it."""
    stake = 0
    for author in sorted(committee.everyone, key=backlogs.__getitem__, reverse=True):
        stake += committee.stake[author]
        if stake > committee.fault_budget:
            return _USUAL_SPREAD * backlogs[author]
    return 0


def most_per_author(counts: Sequence[int], config: Config) -> float:
    """How many batches of one author a block may list, if the authors have `counts` waiting.

    Room is shared only among those who need it, so one busy honest author has all that is spare.
    """
    if not config.uplink_is_limited:
        return math.inf

    def authors_with_over(count: float) -> int:
        return max(sum(each > count for each in counts), 1)

    for_usual = _listable(_FOR_USUAL, config) / authors_with_over(_FEW)
    allowed = min(usual(counts, config.committee), for_usual)
    return allowed + max(_listable(_FOR_SPARE, config) / authors_with_over(allowed + _FEW), _FEW)


def longest_range(config: Config) -> float:
    """The most batches that one receipt may name together. All replicas must agree on it."""
    if not config.uplink_is_limited:
        return math.inf
    return max(_listable(_FOR_RANGES, config) / max(config.committee.most_faulty, 1), _FEW)


def _listable(timeouts: float, config: Config) -> float:
    """How many batches can be listed to all in that time."""
    return config.uplink_bytes_per_s * config.timeout_s * timeouts / config.committee.n / _REF_BYTES
