"""What a replica does with each consensus message, in the ways that all three protocols share.

The package's docstring tells the story of a round. The tests named below are in tests/protocol.
"""

import math
from abc import abstractmethod

from replica.blocks.tree import BlockTree, Node
from replica.config import MAX_CLOCK_SKEW_S
from replica.consensus.election import Election
from replica.consensus.event_loop import EventLoop
from replica.consensus.ledger import Ledger
from replica.consensus.pacemaker import Pacemaker
from replica.consensus.proposer import Proposer
from replica.consensus.safety import Safety
from replica.consensus.voter import Voter
from replica.consensus.votes import Tally
from replica.leaders import Choice, Policy
from replica.notes import Entered, Equivocated
from replica.step import Context
from replica.sync import Sync
from replica.wire.failures import Reason, Refusal
from replica.wire.messages import (
    Block,
    BlockReply,
    BlockRequest,
    Certificate,
    Confirmation,
    Evidence,
    Message,
    Proposal,
    Timeout,
    TimeoutCertificate,
    Vote,
    block_certificate,
)

MAX_ROUNDS_AHEAD = 16  # for votes, which carry nothing to prove their round


class Replica(EventLoop):
    """An honest replica. `ChainedReplica` and `PhasedReplica` say how a round runs."""

    def __init__(self, context: Context, policy: Policy) -> None:
        super().__init__(context)
        config = context.config
        self.election = Election(policy, config.committee, config.protocol, config.seed)
        self.safety = Safety(context)
        self.pacemaker = Pacemaker(context, self.safety)
        self.tree = BlockTree(config)
        self.ledger = Ledger(context, self.tree, self.mempool)
        self._tally = Tally(config.committee)
        self._sync = sync = Sync(context, self.tree, self.mempool)
        self._proposer = Proposer(self, sync)
        self._voter = Voter(
            context,
            self.safety,
            self.pacemaker,
            self.tree,
            self.mempool,
            sync,
            self.vote_recipients,
        )
        self._tree_changed = False
        self.timers |= {"round": self._time_out, "propose": self._proposer.propose, **sync.timers}
        self._handlers |= {
            Proposal: self._on_proposal,
            Vote: self._on_vote,
            Certificate: self._on_evidence,
            Confirmation: self._on_evidence,
            TimeoutCertificate: self._on_evidence,
            Timeout: self._on_timeout,
            BlockRequest: self._on_block_request,
            BlockReply: self._on_block_reply,
            **sync.handlers,
        }

    # How a round runs

    @abstractmethod
    def choice(self, parent: Node) -> Choice:
        """Who may propose a child of `parent` in the current round."""

    @abstractmethod
    def vote_recipients(self, node: Node) -> tuple[int, ...]:
        """Who collects the votes for the block of `node`."""

    @abstractmethod
    def has_unannounced_payload(self, parent: Node) -> bool:
        """Whether others need another block to commit transactions that are on the chain."""

    @abstractmethod
    def _is_from_leader(self, block: Block, parent: Node) -> bool:
        """Whether the block's author leads its round."""

    @abstractmethod
    def _on_quorum(self, votes: Certificate) -> None:
        """Act on a QC that this replica has made of the votes sent to it."""

    @abstractmethod
    def _on_certified(self, evidence: Certificate | Confirmation, node: Node) -> None:
        """Commit and end rounds as `evidence` for the block of `node` allows."""

    def _on_announced(self, evidence: Evidence, sender: int) -> None:
        """Act on `evidence` that `sender` has sent as a message of its own."""

    # For Byzantine strategies, which make blocks of their own

    def draft(self, parent_qc: Certificate) -> Block:
        """This replica's unsigned block for the current round, on top of `parent_qc`."""
        return self._proposer.draft(parent_qc)

    def proposal(self, block: Block) -> Proposal:
        """The message that would carry `block` in the current round."""
        return self._proposer.proposal(block)

    # Events

    @property
    def awaits_batches(self) -> bool:
        """Whether a batch could have an effect at once. If not, the simulation may hold it back."""
        is_needed = self._proposer.parent_qc or self._voter.candidates or self.mempool.unfetched
        return bool(is_needed) or self._sync.batches.is_timing_batches

    def _resume(self) -> None:
        self.ledger.reload()
        self._sync.batches.start()
        self._begin_round()
        if self.safety.timed_out(self.pacemaker.round):
            self.pacemaker.time_out()

    def _follow_up(self) -> None:
        """Retry parked messages, vote, handle its own messages and propose, while any is due."""
        context = self.context
        while True:
            if self._tree_changed:
                self._tree_changed = False
                for message, sender in self._sync.blocks.unpark():
                    self.receive(message, sender)
            if self._voter.candidates:
                self._voter.vote_if_ready()
            if context.loopback:
                self._deliver(context.loopback.pop(0), context.me)
            elif not (self._proposer.parent_qc and self._proposer.propose_if_due()):
                break

    def _on_refused(self, message: Message, sender: int, reason: Reason) -> None:
        if isinstance(message, Proposal) and sender == message.block.author:
            self._voter.note_held_up(message.block, reason)

    # Messages

    def _on_proposal(self, proposal: Proposal, sender: int) -> None:
        """Check a proposal, store its block, and pass it on to the voter."""
        block, tree = proposal.block, self.tree
        if sender != block.author:
            raise Refusal("replayed")
        if block.round <= tree.head.link.round:
            return
        self.context.verifier.block(block)
        if proposal.entry is not None:
            self.context.verifier.evidence(proposal.entry)
        if not self._learn(proposal, sender, proposal.entry, block.certificate, block.timeouts):
            self._voter.note_held_up(block, "missing_parent")
            return
        if block.round > self.pacemaker.round:
            raise Refusal("too_early")
        parent = tree.nodes.get(block.certificate.digest)
        if parent is None:  # it forks below the commit head
            raise Refusal("unsafe")
        node = tree.child(parent, block)
        if not self._is_from_leader(block, parent):
            raise Refusal("wrong_leader")
        if not self._has_valid_time(block, parent):
            raise Refusal("bad_block")
        if block.skipped_leaders or block.round != parent.link.round + 1:
            self.election.check_skipped_leaders(block, parent.link)
        if block.digest not in tree.nodes:
            # A second block proves that its author equivocated, so a third need not be stored.
            self._add(block, node, most_rivals=1)
        self._voter.consider(block)

    def _has_valid_time(self, block: Block, parent: Node) -> bool:
        """Whether the block's time is neither before its parent's, nor in this replica's future.

        The future begins `MAX_CLOCK_SKEW_S` past this replica's clock, and not past the parent's
        time, or faulty leaders could push the chain's time ahead without bound. The parent's own
        time is always allowed, since an honest leader can give no earlier one. Otherwise a faulty
        leader could pick a time that only fast clocks accept, and so fail the next leader's round.
        tests/protocol/test_clocks.py shows both.
        """
        latest_us = (self.context.clock_s + MAX_CLOCK_SKEW_S) * 1e6
        earliest_us = parent.proposed_at_us
        return earliest_us <= block.proposed_at_us <= max(latest_us, earliest_us)

    def _on_vote(self, vote: Vote, sender: int) -> None:
        """Count a vote towards a QC.

        Votes far ahead are refused, or a faulty peer could fill the memory with them
        (`test_votes_for_ten_thousand_future_rounds_take_no_memory`).
        """
        if sender != vote.signer:
            raise Refusal("replayed")
        if vote.round < self.pacemaker.round or self._tally.is_decided(vote):
            return
        if vote.round > self.pacemaker.round + MAX_ROUNDS_AHEAD:
            raise Refusal("too_early")
        self.context.verifier.vote(vote)
        if self._tally.contradicts(vote):
            self.context.note(Equivocated(vote.signer, "vote", vote.round))
        elif votes := self._tally.add(vote):
            self._on_quorum(votes)

    def _on_evidence(self, evidence: Evidence, sender: int) -> None:
        """Act on a QC, a TC or a confirmation that comes as a message of its own."""
        if self._is_old_news(evidence):
            return
        self.context.verifier.evidence(evidence)
        if self._learn(evidence, sender, evidence):
            self._on_announced(evidence, sender)

    def _is_old_news(self, evidence: Evidence) -> bool:
        """Whether `evidence` could change nothing here, and so is not worth verifying."""
        if isinstance(evidence, TimeoutCertificate):
            known = evidence.high.round <= self.safety.record.highest_qc.round
            return known and evidence.round < self.pacemaker.round
        return isinstance(evidence, Confirmation) and evidence.round <= self.tree.head.link.round

    def _on_timeout(self, timeout: Timeout, sender: int) -> None:
        """Catch up with what a timeout carries, and count it towards a TC."""
        if sender != timeout.signer:
            raise Refusal("replayed")
        self.pacemaker.backoff.on_timeout_from(sender)
        if timeout.round < self.pacemaker.round:
            self.pacemaker.help_along(timeout)
            return
        self.context.verifier.timeout(timeout)
        if not self._learn(timeout, sender, timeout.entry, timeout.high):
            return
        if timeout.round > self.pacemaker.round:
            raise Refusal("too_early")
        if timeout.round == self.pacemaker.round and (timeouts := self.pacemaker.count(timeout)):
            self._end_round(timeouts)

    def _on_block_request(self, request: BlockRequest, sender: int) -> None:
        self._sync.server.on_block_request(request, sender, self.safety.record.highest_qc)

    def _on_block_reply(self, reply: BlockReply, sender: int) -> None:
        """Add the fetched blocks, and commit what their certificates allow."""
        self._sync.blocks.check(reply, sender)
        for block in reply.blocks:
            parent = self.tree.nodes.get(block.certificate.digest)
            if parent is not None and block.digest not in self.tree.nodes:
                self._add(block, self.tree.child(parent, block))
                self._absorb(block.certificate)
        self._absorb(reply.certificate)
        if reply.decision is not None:
            self._absorb(reply.decision)
        self._sync.blocks.carry_on(reply, sender)

    # Certificates

    def _learn(self, message: Message, sender: int, *carried: Evidence | None) -> bool:
        """Act on the verified evidence that `message` carries, and say whether that was possible.

        If the evidence names a block that is missing, the message is parked until the block has
        been fetched (`test_a_proposal_waits_for_its_ancestors`).
        """
        for each in carried:
            if each is not None and self.tree.lacks(certificate := block_certificate(each)):
                self._sync.blocks.park(message, sender, certificate)
                return False
        for each in carried:
            if each is not None:
                self._absorb(each)
        return True

    def _absorb(self, evidence: Evidence) -> None:
        """Raise the highest QC, commit, and end rounds, as far as verified `evidence` allows."""
        certificate, round = block_certificate(evidence), self.pacemaker.round
        is_highest = False
        if node := self.tree.nodes.get(certificate.digest):
            is_highest = self.safety.observe(certificate)
            self._on_certified(
                certificate if isinstance(evidence, TimeoutCertificate) else evidence, node
            )
        if isinstance(evidence, TimeoutCertificate):
            self._end_round(evidence)
        if is_highest and round == self.pacemaker.round:
            self._elect_again()

    def _add(self, block: Block, node: Node, most_rivals: float = math.inf) -> None:
        self.ledger.add(block, node, most_rivals)
        self._tree_changed = True

    def _commit(self, height: int, tip: Certificate, proof: Certificate | Confirmation) -> None:
        """Commit up to `height`, on the way to the block that `tip` certifies."""
        if height <= self.ledger.head.height:
            return
        for block in self.tree.path(tip.digest):
            if block.height <= height:
                self.pacemaker.backoff.on_commit(block.author)
        self.ledger.commit(height, tip, proof)
        self._tree_changed = True
        if self._proposer.parent_qc and self._proposer.parent_qc.digest not in self.tree.nodes:
            self._proposer.parent_qc = None  # the commit has abandoned its block
        if self.safety.record.highest_qc.digest not in self.tree.nodes:  # only past f faults
            self.safety.adopt(tip)
            self._elect_again()
        self.mempool.drop_surplus(self.tree.blocks.values())
        self._sync.batches.fetch_committed()

    # Rounds

    def _end_round(self, evidence: Evidence) -> None:
        if self.pacemaker.advance(evidence):
            self._begin_round()

    def _begin_round(self) -> None:
        """Elect the new round's leader, start the timer, and get ready to propose if need be."""
        round, parent = self.pacemaker.round, self._highest_certified()
        self._voter.candidates.clear()
        self._proposer.parent_qc = None
        self._tally.forget_before(round)
        leader, elected_by = self.choice(parent)
        elected_on = parent if self.config.protocol.chained else self.tree.head
        self.pacemaker.start_timer(leader)
        self.context.note(Entered(round, leader, elected_by, elected_on.link.round))
        self._send_new_view(leader)
        self._proposer.on_elected(leader)

    def _send_new_view(self, leader: int) -> None:
        """Show the leader what began its round, unless that is a QC which it made itself.

        Otherwise faulty replicas could end a round everywhere but at the next leader, whose round
        would time out (`test_whoever_is_shown_the_end_of_a_round_tells_the_next_leader`). A higher
        QC goes too, since the leader may be elected only on that block
        (`test_the_next_leader_is_sent_the_certificate_that_elects_it`).
        """
        context, record = self.context, self.safety.record
        proof = record.round_proof
        made_there = isinstance(proof, Certificate) and not self.config.votes_to_all
        if proof.round and leader != context.me and not made_there:
            context.send(proof, (leader,))
            if record.highest_qc.round > block_certificate(proof).round:
                context.send(record.highest_qc, (leader,))

    def _time_out(self) -> None:
        self.pacemaker.time_out()

    def _highest_certified(self) -> Node:
        return self.tree.nodes[self.safety.record.highest_qc.digest]

    def _elect_again(self) -> None:
        """The highest QC has changed within a round, and its block may elect this replica."""
        self._proposer.on_elected(self.choice(self._highest_certified()).leader)
