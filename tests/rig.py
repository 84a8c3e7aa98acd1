"""One replica under test, with the test playing all the others."""

from msgspec.structs import replace

from replica.consensus.votes import certify
from replica.notes import Committed, Refused
from replica.store.memory import MemoryStore
from replica.wire import codec
from replica.wire.keys import Ed25519
from replica.wire.messages import (
    GENESIS_CERTIFICATE,
    Batch,
    Block,
    Confirmation,
    Phase,
    Proposal,
    Span,
    TimeoutCertificate,
    digest_of,
)
from replica.wire.signing import Signer, Verifier
from testbed import Scenario
from testbed.engines.assembly import assemble

LEADER = 1  # of every round


class Rig:
    def __init__(self, me=0, **options):
        defaults = {"engine": "sim", "n": 4, "policy": f"fixed:id={LEADER}"}
        self.scenario = scenario = Scenario(**defaults | options)
        self.me, self.now_s, self.store = me, 0.0, MemoryStore()
        keys = Ed25519(scenario.n, scenario.seed)
        self.signers = [Signer(keys, i) for i in range(scenario.n)]
        self.others = [i for i in range(scenario.n) if i != me]
        self.quorum = self.others[: scenario.committee.quorum]
        self.sends, self.notes, self.timers = [], [], {}
        self.restart()

    # Driving the replica

    def restart(self):
        scenario = self.scenario
        verifier = Verifier(scenario.committee, Ed25519(scenario.n, scenario.seed))
        self.replica = assemble(scenario, self.me, verifier, self.store)
        self.carry_out(self.replica.start(self.now_s))

    def carry_out(self, step):
        self.store.apply(step.writes)
        self.sends += step.sends
        self.notes += step.notes
        self.timers |= step.timers

    def receive(self, message, sender=LEADER):
        frame = message if isinstance(message, bytes) else codec.encode(message)
        self.carry_out(self.replica.on_message(frame, sender, self.now_s))

    def fire(self, timer):
        self.now_s = max(self.now_s, self.timers.pop(timer))
        self.carry_out(self.replica.on_timer(timer, self.now_s))

    def propose(self, block, entry=None):
        self.receive(Proposal(block, entry), block.author)
        return block

    def grow(self, *edges):
        """Propose a block for each (parent's round, round). Gives them by round."""
        blocks = {0: None}
        for parent_round, round in edges:
            blocks[round] = self.propose(self.block(blocks[parent_round], round))
        return blocks

    # What it did

    def sent(self, kind):
        return [message for message, _ in self.sends if isinstance(message, kind)]

    def recipients(self, kind):
        return [to for message, to in self.sends if isinstance(message, kind)]

    def noted(self, kind):
        return [note for note in self.notes if isinstance(note, kind)]

    @property
    def refused(self):
        return [note.reason for note in self.noted(Refused)]

    @property
    def committed_rounds(self):
        return [note.round for note in self.noted(Committed)]

    @property
    def round(self):
        return self.replica.pacemaker.round

    # Messages of the others

    def vote(self, block, signer):
        return self.signers[signer].vote(Phase.PREPARE, block.round, block.digest)

    def certificate(self, block, signers=None):
        if block is None:
            return GENESIS_CERTIFICATE
        return certify(self.vote(block, i) for i in signers or self.quorum)

    def confirmation(self, phase, prepared):
        subject = (phase, prepared.round, digest_of(prepared))
        return Confirmation(prepared, certify(self.signers[i].vote(*subject) for i in self.quorum))

    def timeouts(self, round, high=GENESIS_CERTIFICATE):
        signatures = tuple(self.signers[i].timeout(round, high).signature for i in self.quorum)
        high_rounds = (high.round,) * len(self.quorum)
        return TimeoutCertificate(round, tuple(self.quorum), high_rounds, signatures, high)

    def block(self, parent, round, **changes):
        certificate = self.certificate(parent)
        gap = round - certificate.round - 1
        block = Block(
            height=parent.height + 1 if parent else 1,
            round=round,
            author=LEADER,
            elected_by="schedule",
            proposed_at_us=0,
            skipped_leaders=(LEADER,) * min(gap, 10),
            certificate=certificate,
            timeouts=self.timeouts(round - 1, certificate) if gap else None,
            batches=(),
        )
        block = replace(block, **changes)
        return self.signers[block.author].block(block)

    def chain(self, length):
        """Blocks in consecutive rounds, which the replica has not seen."""
        blocks = [None]
        for round in range(1, length + 1):
            blocks.append(self.block(blocks[-1], round))
        return blocks[1:]

    def batch(self, author, sequence, payload=b"transaction"):
        spans = (Span(1, len(payload), 0.0, 0.0),)
        return self.signers[author].batch(Batch(author, sequence, spans, memoryview(payload)))

    def batch_of_bytes(self, author, sequence, count):
        """Each byte is a transaction with a span of its own."""
        spans = (Span(1, 1, 0.0, 0.0),) * count
        return self.signers[author].batch(Batch(author, sequence, spans, memoryview(bytes(count))))
