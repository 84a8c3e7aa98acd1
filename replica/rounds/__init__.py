"""The replica itself: a shared core, and the two ways in which a round can run."""

from replica.leaders import Policy
from replica.rounds.chained import ChainedReplica
from replica.rounds.core import Replica
from replica.rounds.phased import PhasedReplica
from replica.step import Context


def make_replica(context: Context, policy: Policy) -> Replica:
    kind = ChainedReplica if context.config.protocol.chained else PhasedReplica
    return kind(context, policy)


__all__ = ["Replica", "make_replica"]
