"""Faults planted in the replica, to show that `testbed explore` finds them.

python tests/planted_bugs.py small-quorum explore --seeds 100000
"""

import sys

import pytest
from msgspec.structs import replace

from replica.committee import Committee
from replica.messages import Phase
from replica.protocols import Basic, ThreeChain, TwoChain, three_chain, two_chain
from replica.safety import Safety


def small_quorum(patch):
    patch.setattr(Committee, "quorum", property(lambda c: (c.n + c.f) // 2))


def vote_twice(patch):
    def may_vote(safety, round, phase):
        return (round, phase) >= safety.record.voted and not safety.timed_out(round)

    patch.setattr(Safety, "may_vote", may_vote)


def ignore_lock(patch):
    for rules in (ThreeChain, Basic):
        patch.setattr(rules, "is_safe", lambda *_: True)


def ignore_reported_rounds(patch):
    patch.setattr(TwoChain, "is_safe", lambda *_: True)


def commit_across_gap(patch):
    for module in (two_chain, three_chain):
        patch.setattr(module, "consecutive_parent", lambda link: link and link.parent)


def forget_vote(patch):
    load = Safety.__init__

    def forgetful(safety, context):
        load(safety, context)
        safety.record = replace(safety.record, voted=(0, Phase.PREPARE))

    patch.setattr(Safety, "__init__", forgetful)


BUGS = {
    plant.__name__.replace("_", "-"): plant
    for plant in (
        small_quorum,
        vote_twice,
        ignore_lock,
        ignore_reported_rounds,
        commit_across_gap,
        forget_vote,
    )
}

if __name__ in ("__main__", "__mp_main__"):  # the explorer's workers load this file too
    BUGS[sys.argv[1]](pytest.MonkeyPatch())
if __name__ == "__main__":
    from testbed.cli import invoke

    sys.exit(invoke(sys.argv[2:]))
