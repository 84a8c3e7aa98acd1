"""Chained HotStuff, with the rules in terms of rounds as in DiemBFT v3.

Why it is safe: a block B commits when a quorum votes for its grandchild, two rounds after B. Each
of those voters locks on B's round. Any later quorum includes an honest one of them. So every later
block that is certified has a parent from B's round or after, and by induction it descends from B.
"""

from replica.leaders.chain import Link
from replica.protocols.protocol import Protocol, consecutive_parent
from replica.wire.messages import Block


class ThreeChain(Protocol):
    """The rules, with votes sent to the next leader."""

    name = "three-chain"
    chained = True
    depth = 4
    fork_depth = 2

    def is_safe(self, block: Block, locked_round: int) -> bool:
        """Vote if the parent is from the locked round or a later one.

        Otherwise a leader could build on an older block, and leave out one that has committed
        elsewhere (`test_three_chain_locks_on_the_grandparent`).
        """
        return block.certificate.round >= locked_round

    def lock_on_vote(self, parent: Link) -> int:
        """Lock on the new block's grandparent, which a certificate for the new block may commit."""
        return parent.parent.round if parent.parent is not None else 0

    def committed_by(self, certified: Link) -> Link | None:
        """A block commits when it and two more, in consecutive rounds, are certified.

        If there were a round between them, it could have certified a conflicting block that is
        newer than the locks (`test_only_certificates_in_consecutive_rounds_commit`).
        """
        return consecutive_parent(consecutive_parent(certified))


class ThreeChainVotesToAll(ThreeChain):
    """The same rules, with votes sent to every replica.

    Nobody then needs to know the next leader before a block is certified, so an election can count
    the commit that the head's own certificate makes. Otherwise it would need four live leaders in
    a row to see a commit, which f crashes can deny for ever
    (`TestThreeChainWithThreeCrashesApart`).
    """

    depth = 3

    def commit_head(self, head: Link) -> Link:
        return self.committed_by(head) or super().commit_head(head)
