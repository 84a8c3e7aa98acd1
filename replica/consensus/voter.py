"""A replica's part as voter: it holds a valid proposal until the batches are available."""

from collections.abc import Callable

from replica.blocks.tree import BlockTree, Node
from replica.consensus.pacemaker import Pacemaker
from replica.consensus.safety import Safety
from replica.mempool.holding import Mempool
from replica.notes import Obstacle, VoteHeldUp, VoteSent
from replica.step import Context
from replica.sync import Sync
from replica.wire.messages import Block


class Voter:
    """Votes for the round's first safe proposal whose batches are all available."""

    def __init__(
        self,
        context: Context,
        safety: Safety,
        pacemaker: Pacemaker,
        tree: BlockTree,
        mempool: Mempool,
        sync: Sync,
        recipients: Callable[[Node], tuple[int, ...]],
    ) -> None:
        self._context = context
        self._safety = safety
        self._pacemaker = pacemaker
        self._tree = tree
        self._mempool = mempool
        self._sync = sync
        self._recipients = recipients
        self._last_proposal_at_s = context.now_s
        self.candidates: dict[int, Block] = {}
        """The current round's blocks that wait for a vote, by author."""

    def consider(self, block: Block) -> None:
        """Make a valid block a candidate for the vote, and fetch the batches that it needs.

        Different parents may elect different leaders, so a round can have several candidates. If
        the latest took the place of the others, a faulty leader could displace an honest one
        (`test_cannot_displace_a_block_that_waits_for_its_batches`).
        """
        if block.round != self._pacemaker.round or not self._safety.would_vote(block):
            self.note_held_up(block, "too_late")
            return
        self.candidates[block.author] = block
        round_s = self._context.now_s - self._last_proposal_at_s
        self._last_proposal_at_s = self._context.now_s
        if not self._mempool.held.issuperset(block.batches):
            self._sync.batches.fetch_for_vote(block.batches, block.author, round_s)
            self.note_held_up(block, "missing_batches")

    def vote_if_ready(self) -> None:
        """Vote for a candidate once this replica, or some honest one, holds each of its batches.

        Otherwise a block could commit whose transactions nobody can ever fetch
        (`test_a_vote_waits_for_the_batches_and_asks_the_leader_for_all_at_once`).
        """
        are_available = self._sync.receipts.are_available
        for leader, block in self.candidates.items():
            node = self._tree.nodes.get(block.digest)
            if node and node.link.parent and are_available(block.batches, leader):
                self.candidates = {}
                if vote := self._safety.vote(block, node.link.parent):
                    recipients = self._recipients(node)
                    self._context.send(vote, recipients)
                    collector = recipients[0] if len(recipients) == 1 else None
                    parent_round = block.certificate.round
                    self._context.note(
                        VoteSent(block.round, vote.digest, leader, parent_round, collector)
                    )
                return

    def note_held_up(self, block: Block, obstacle: Obstacle) -> None:
        """Note for the event log why this replica does not vote for `block`, or not yet."""
        authors = set[int]()
        if block.round < self._pacemaker.round:
            obstacle = "too_late"
        elif obstacle == "missing_batches":
            authors = {ref.author for ref in block.batches if ref not in self._mempool.held}
        self._context.note(VoteHeldUp(block.round, block.author, obstacle, tuple(sorted(authors))))
