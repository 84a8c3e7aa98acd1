"""A round of `two-chain` and `three-chain`: one proposal and one vote."""

from replica.errors import Refusal
from replica.leaders import Choice
from replica.messages import Block, Certificate, Confirmation, Evidence, Phase
from replica.rounds.core import Replica
from replica.tree import Node


class ChainedReplica(Replica):
    """Leaders follow from the block that is extended, never from local commit state."""

    def _begin_round(self) -> None:
        super()._begin_round()
        entry = self.safety.record.entry
        if self.config.votes_to_all and isinstance(entry, Certificate) and entry.round:
            # HotStuff's new-view: a Byzantine voter can complete a certificate here and not there.
            leader = self.choice(self._high_node()).leader
            if leader != self.context.me:
                self.context.send(entry, (leader,))

    def _on_evidence(self, evidence: Evidence, sender: int) -> None:
        if not isinstance(evidence, Certificate) or evidence.round > self.safety.record.high.round:
            super()._on_evidence(evidence, sender)

    def choice(self, parent: Node) -> Choice:
        return self.election.choose(self.pacemaker.round, parent.link)

    def vote_recipients(self, node: Node) -> tuple[int, ...]:
        if self.config.votes_to_all:
            return self.config.committee.everyone
        return (self.election.choose(node.link.round + 1, node.link).leader,)

    def _is_entitled(self, block: Block, parent: Node) -> bool:
        return self.election.choose(block.round, parent.link) == (block.author, block.elected_by)

    def _on_quorum(self, votes: Certificate) -> None:
        if votes.phase != Phase.PREPARE:
            raise Refusal("malformed")
        # If the block is missing, any of its endorsers has it.
        self._learn(votes, votes.signers[0], votes)

    def _on_certified(self, evidence: Certificate | Confirmation, node: Node) -> None:
        if isinstance(evidence, Confirmation):
            raise Refusal("malformed")
        if committed := self.config.protocol.committed_by(node.link):
            self._commit(committed.height, evidence, evidence)
        self._end_round(evidence)

    def _has_unannounced_payload(self, parent: Node) -> bool:
        return parent.payload_height > self.config.protocol.commit_head(parent.link).height
