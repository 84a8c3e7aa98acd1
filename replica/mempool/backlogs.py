"""Holds each author's backlog against one that some honest author must have."""

import math
from collections.abc import Sequence

from replica.config import Config
from replica.wire.committee import Committee

_USUAL_SPREAD = 1.5  # honest backlogs differ, since near authors' batches come sooner
_SPARE_TIME = 1 / 32  # of the timeout: what listing the unusual backlogs may add to a proposal
_FEWEST_SPARE = 8  # batches for each author
_REF_BYTES = 45  # what it adds to a block to list a batch


def usual(backlogs: Sequence[int], committee: Committee) -> float:
    """How large a backlog may be and not stand out. The faulty cannot raise it."""
    stake = 0
    for author in sorted(committee.everyone, key=backlogs.__getitem__, reverse=True):
        stake += committee.stake[author]
        if stake > committee.fault_budget:
            return _USUAL_SPREAD * backlogs[author]
    return 0


def most_per_author(counts: Sequence[int], config: Config) -> float:
    """How many batches of one author a block may list, if the authors have `counts` waiting.

    A faulty author can make countless tiny batches, and a block that listed them all would be slow
    to send (`test_tiny_batches_do_not_bloat_an_honest_leaders_blocks`). Those with more than usual
    share some spare room, so that one busy honest author has all of it.
    """
    if not config.uplink_is_limited:
        return math.inf
    allowed = usual(counts, config.committee)
    spare_bytes = config.uplink_bytes_per_s * config.timeout_s * _SPARE_TIME / config.committee.n
    sharers = max(sum(count > allowed + _FEWEST_SPARE for count in counts), 1)
    return allowed + max(spare_bytes / _REF_BYTES / sharers, _FEWEST_SPARE)
