"""Everything that replicas send and sign. Stores hold these types, so their fields are a format."""

from enum import IntEnum
from functools import cached_property
from typing import Annotated, Literal

from blake3 import blake3
from msgspec import Meta, Struct, msgpack

Count = Annotated[int, Meta(ge=0, lt=2**48)]
ReplicaId = Annotated[int, Meta(ge=0, lt=2**16)]
Digest = Annotated[bytes, Meta(min_length=32, max_length=32)]
Seconds = Annotated[float, Meta(ge=0, le=1e12)]
ElectedBy = Literal["reputation", "fallback", "schedule"]

# Far above what load needs. They keep every frame within what a transport carries.
MAX_SPANS_IN_BATCH = 256
MAX_BATCHES_IN_BLOCK = 32_768


def digest_of(*fields: object) -> bytes:
    """The BLAKE3 hash of the fields' MessagePack encoding."""
    return blake3(msgpack.encode(fields)).digest()


class Phase(IntEnum):
    """What a vote is for. The chained protocols have only the first phase.

    Attributes:
        PREPARE: A vote for a proposed block.
        PRE_COMMIT: Under `basic`, a vote for the block's prepare certificate.
        COMMIT: Under `basic`, a vote for the confirmation of the pre-commit phase.
    """

    PREPARE = 0
    PRE_COMMIT = 1
    COMMIT = 2


class Value(Struct, frozen=True, array_like=True, forbid_unknown_fields=True):
    """The base of all that is sent: it cannot change, and is encoded as an array of its fields."""


class Span(Value, frozen=True, gc=False):
    """A run of transactions of one size, which a client offered at even intervals.

    Attributes:
        count: How many transactions there are.
        tx_bytes: The size of each.
        first_due_s: When the first was offered. Its latency is measured from then.
        gap_s: The time from each to the next.
    """

    count: Count
    tx_bytes: Count
    first_due_s: Seconds
    gap_s: Seconds


class BatchRef(Value, frozen=True, gc=False, cache_hash=True):
    """How a block names a batch, without carrying its transactions.

    Attributes:
        author: The replica that made the batch.
        sequence: Its number among that replica's batches.
        count: How many transactions it holds.
        size_bytes: Their total size.
        digest: The hash of the whole batch, less its signature.
    """

    author: ReplicaId
    sequence: Count
    count: Count
    size_bytes: Count
    digest: Digest


class Batch(Value, frozen=True, dict=True, tag=1):
    """Transactions from one replica's client, which that replica sends to all the others.

    Attributes:
        author: The replica that made the batch.
        sequence: Its number among that replica's batches.
        spans: The transactions' sizes and times, in order.
        payload: Their bytes, end to end. It is empty when a simulation models load as sizes only.
        signature: The author's signature.
    """

    author: ReplicaId
    sequence: Count
    spans: tuple[Span, ...]
    payload: memoryview
    signature: bytes = b""

    @cached_property
    def ref(self) -> BatchRef:
        """The reference by which a block names this batch."""
        hasher = blake3(msgpack.encode((self.author, self.sequence, self.spans)))
        hasher.update(self.payload)
        count = size_bytes = 0
        for span in self.spans:
            count += span.count
            size_bytes += span.count * span.tx_bytes
        return BatchRef(self.author, self.sequence, count, size_bytes, hasher.digest())

    def transactions(self) -> list[bytes]:
        """The payload, cut into its transactions. With no payload there are none."""
        found, start = [], 0
        for span in self.spans if self.payload else ():
            for _ in range(span.count):
                found.append(bytes(self.payload[start : start + span.tx_bytes]))
                start += span.tx_bytes
        return found


class Vote(Value, frozen=True, gc=False, tag=2):
    """One replica's vote for a block.

    Attributes:
        phase: The phase that it is cast in.
        round: The block's round.
        digest: The block's digest. In a later phase of `basic`, that of its prepare certificate.
        signer: The replica that votes.
        signature: The signer's signature.
    """

    phase: Phase
    round: Count
    digest: Digest
    signer: ReplicaId
    signature: bytes


class Certificate(Value, frozen=True, cache_hash=True, tag=3):
    """A quorum's votes for one thing: the papers' quorum certificate, or QC.

    Attributes:
        phase: The phase of the votes.
        round: Their round.
        digest: What they are for, as in a `Vote`.
        signers: The voters, in rising order. Carousel calls them the block's endorsers.
        signatures: One for each signer, in the same order.
    """

    phase: Phase
    round: Count
    digest: Digest
    signers: tuple[ReplicaId, ...]
    signatures: tuple[bytes, ...]


class Confirmation(Value, frozen=True, tag=4):
    """The result of the pre-commit or the commit phase of `basic`.

    Its votes sign the whole prepare certificate, so a committed block has one set of endorsers.

    Attributes:
        prepared: The block's prepare certificate.
        votes: The later phase's certificate for `prepared`.
    """

    prepared: Certificate
    votes: Certificate

    @property
    def round(self) -> int:
        """The block's round."""
        return self.prepared.round


class TimeoutCertificate(Value, frozen=True, cache_hash=True, tag=5):
    """A quorum's timeouts for one round, which end it: the papers' TC.

    Attributes:
        round: The round that timed out.
        signers: The replicas that timed out, in rising order.
        high_rounds: For each signer, the round of the highest certificate that it had.
        signatures: One for each signer, in the same order.
        high: A certificate at least as high as any in `high_rounds`.
    """

    round: Count
    signers: tuple[ReplicaId, ...]
    high_rounds: tuple[Count, ...]
    signatures: tuple[bytes, ...]
    high: Certificate


Evidence = Certificate | Confirmation | TimeoutCertificate
"""Anything that a quorum has signed, and so can move a replica on to a later round."""


class Timeout(Value, frozen=True, cache_hash=True, tag=6):
    """One replica's word that it has given up on a round, and will not vote in it.

    Attributes:
        round: The round that it gives up on.
        signer: The replica that gives up.
        high: The highest certificate that the signer has: the papers' highQC.
        entry: The evidence that let the signer enter this round, so that a replica that is behind
            can follow. It is None if `high` is that evidence.
        signature: The signer's signature.
    """

    round: Count
    signer: ReplicaId
    high: Certificate
    entry: Evidence | None
    signature: bytes


class Block(Value, frozen=True, dict=True):
    """A block of the chain. It names its batches, which travel apart from it.

    Attributes:
        height: Its parent's height plus one. The first block has height 1.
        round: The round in which it was proposed.
        author: The leader that proposed it.
        elected_by: How that leader was chosen: by `reputation`, `fallback` or `schedule`.
        proposed_at_us: When it was proposed, by its author's word, in microseconds.
        skipped_leaders: The leaders of the last few rounds between its parent's and its own.
        certificate: The certificate of its parent.
        timeouts: The timeout certificate of the round before, if that is what let it be proposed.
        batches: The batches that it orders.
        signature: The author's signature.
    """

    height: Count
    round: Count
    author: ReplicaId
    elected_by: ElectedBy
    proposed_at_us: Count
    skipped_leaders: tuple[ReplicaId, ...]
    certificate: Certificate
    timeouts: TimeoutCertificate | None
    batches: tuple[BatchRef, ...]
    signature: bytes = b""

    @cached_property
    def digest(self) -> bytes:
        """The hash of every field but the signature."""
        return digest_of(
            self.height,
            self.round,
            self.author,
            self.elected_by,
            self.proposed_at_us,
            self.skipped_leaders,
            self.certificate,
            self.timeouts,
            self.batches,
        )


class Proposal(Value, frozen=True, tag=7):
    """A leader's block, sent to the others for their votes.

    Attributes:
        block: The block.
        entry: The evidence that began the round, so that a replica that is behind can follow. It is
            None if the block itself carries that evidence.
    """

    block: Block
    entry: Evidence | None = None

    @property
    def round(self) -> int:
        """The block's round."""
        return self.block.round


class BlockRequest(Value, frozen=True, tag=8):
    """Asks a peer for blocks that the sender lacks.

    Attributes:
        target: The certificate of the newest block that is wanted.
        above_height: The sender has the blocks up to this height.
    """

    target: Certificate
    above_height: Count


class BlockReply(Value, frozen=True, tag=9):
    """The answer to a `BlockRequest`: a stretch of the chain, which may stop short of the target.

    Attributes:
        blocks: The blocks, oldest first. Each carries the certificate of the one before.
        certificate: The certificate of the last one.
        decision: Under `basic`, the latest proof that one of them is committed.
    """

    blocks: tuple[Block, ...]
    certificate: Certificate
    decision: Confirmation | None


class BatchOffer(Value, frozen=True, tag=10):
    """Names the sender's own batches that have waited long, in case they were lost on the way.

    Attributes:
        refs: The batches. A receiver asks for those that it lacks.
    """

    refs: tuple[BatchRef, ...]


class BatchRequest(Value, frozen=True, tag=11):
    """Asks a peer for batches that the sender lacks.

    Attributes:
        refs: The batches that are wanted.
    """

    refs: tuple[BatchRef, ...]


class BatchReply(Value, frozen=True, tag=12):
    """The answer to a `BatchRequest`.

    Attributes:
        batches: Some or all of those that were asked for. It may be empty.
    """

    batches: tuple[Batch, ...]


class BatchReceipt(Value, frozen=True, tag=13):
    """Tells every replica which batches the sender holds, of authors that are suspected.

    An author is suspected for a while after some replica has lacked one of its batches. Leaders
    then list only those of its batches for which they have a quorum's receipts.

    Attributes:
        doubts: Each suspected author, and the time at which its suspicion ends.
        refs: The batches of those authors that the sender holds.
    """

    doubts: tuple[tuple[ReplicaId, Seconds], ...]
    refs: tuple[BatchRef, ...]


Message = (
    Proposal
    | Vote
    | Certificate
    | Confirmation
    | Timeout
    | TimeoutCertificate
    | Batch
    | BlockRequest
    | BlockReply
    | BatchOffer
    | BatchRequest
    | BatchReply
    | BatchReceipt
)
"""Anything that one replica sends to another."""

REPLIES = (BlockReply, BatchReply)
"""The large messages that a peer can ask for. Messages to other peers pass them."""

GENESIS_CERTIFICATE = Certificate(Phase.PREPARE, 0, bytes(32), (), ())


def block_certificate(evidence: Evidence) -> Certificate:
    """The certificate in `evidence` that names a block."""
    if isinstance(evidence, Certificate):
        return evidence
    return evidence.prepared if isinstance(evidence, Confirmation) else evidence.high


def round_of(message: Message | bytes) -> int | None:
    """The round that a consensus message belongs to. Mempool and sync messages have none."""
    if isinstance(message, Proposal | Vote | Timeout | Evidence):
        return message.round
    return None
