"""The rules in which the three protocols differ."""

from abc import ABC, abstractmethod

from replica.leaders.chain import GENESIS, Link
from replica.wire.messages import Block


class Protocol(ABC):
    """A version of HotStuff. It keeps no state: the lock is in the replica's safety record."""

    name: str
    """As `--protocol` takes it."""
    chained: bool
    """Whether a round has one vote, so that a block is committed by the rounds that follow it."""
    depth: int
    """How many rounds in a row must have a live leader before an election sees a commit."""
    fork_depth = 0
    """How many of the latest blocks a leader can abandon at once and still get honest votes.

    It is 0 where abandoning one takes a timeout.
    """

    @abstractmethod
    def is_safe(self, block: Block, locked_round: int) -> bool:
        """The voting rule: whether a replica that is locked on `locked_round` may vote."""

    def lock_on_vote(self, parent: Link) -> int:
        """The round to lock on when voting for a child of `parent`. Round 0 is no lock."""
        return 0

    def committed_by(self, certified: Link) -> Link | None:
        """The commit rule: the block that a certificate for `certified` commits."""
        return None

    def commit_head(self, head: Link) -> Link:
        """The latest block that the certificates in `head` and its ancestors commit.

        Elections use this, and not what a replica has committed itself, so that all who vote for
        a block agree on the next leader.
        """
        for link in head.ancestry():
            if link.parent is not None and (committed := self.committed_by(link.parent)):
                return committed
        return GENESIS

    def patience(self, f: int) -> int:
        """The most rounds without a commit that f crashed leaders can cause.

        Each spoils at most `depth` rounds, one may do so twice (by reputation, then as the
        fallback), and the next commit takes `depth` more.
        """
        return self.depth * (f + 2)


def consecutive_parent(link: Link | None) -> Link | None:
    """The parent of `link`, if it is from the very round before."""
    if link is not None and link.parent is not None and link.parent.round + 1 == link.round:
        return link.parent
    return None
