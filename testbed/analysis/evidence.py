"""A second reading of what a signature, a certificate and a commit are, for `testbed check`.

It repeats what the replica knows, on purpose. If the audit called the replica's verifier, a check
that is missing there would be missing here too. So this module takes only the message types from
`replica`, and the import rules keep it that way.
"""

from collections.abc import Mapping, Sequence
from hashlib import blake2b

import ed25519_zebra
from blake3 import blake3
from msgspec import msgpack, structs
from nacl.signing import SigningKey

from replica.wire.messages import (
    Batch,
    Block,
    Certificate,
    Confirmation,
    Evidence,
    TimeoutCertificate,
)

# The byte that says what kind of message was signed.
_PREPARE, _PRE_COMMIT, _COMMIT, _PROPOSAL, _TIMEOUT, _BATCH = range(6)
_SIGNATURE_BYTES = 64
_GENESIS = (_PREPARE, 0, bytes(32), (), ())
# How many certified blocks in consecutive rounds commit the first of them.
_CHAIN_LENGTHS = {"two-chain": 2, "three-chain": 3}


class Flaw(Exception):
    """Something that an honest replica's store cannot hold. The message says what."""


def _hash(*fields: object) -> bytes:
    return blake3(msgpack.encode(fields)).digest()


def block_hash(block: Block) -> bytes:
    """The hash of every field of the block but the last, which is its signature."""
    return _hash(*structs.astuple(block)[:-1])


def batch_hash(batch: Batch) -> bytes:
    """The hash of the batch's header, followed by its payload."""
    header = msgpack.encode((batch.author, batch.sequence, batch.spans))
    return blake3(header + batch.payload).digest()


class Examiner:
    """Checks the signed things of one run. Each `check_` method raises `Flaw`."""

    def __init__(self, stake: Sequence[int], seed: int, scheme: str) -> None:
        self._stake = stake
        self._secrets = [blake3(f"key {seed} {i}".encode()).digest() for i in range(len(stake))]
        self._public_keys = None  # a simulation signs with keyed hashes
        self._run_id = blake3(f"tags {seed} {len(stake)}".encode()).digest()
        if scheme == "ed25519":
            self._public_keys = [bytes(SigningKey(secret).verify_key) for secret in self._secrets]
            self._run_id = blake3(b"".join(self._public_keys)).digest()

    def _has_signed(self, signer: int, kind: int, round: int, about: bytes, signed: bytes) -> bool:
        if signer not in range(len(self._stake)):
            return False
        statement = self._run_id + round.to_bytes(7, "big") + bytes([kind]) + about
        if self._public_keys is None:
            return signed == blake2b(self._secrets[signer] + statement).digest()
        # Libraries differ on some odd signatures, and one that replicas accept is no flaw.
        key = self._public_keys[signer]
        return len(signed) == _SIGNATURE_BYTES and ed25519_zebra.ed_verify(signed, statement, key)

    def _check_quorum(
        self, what: str, signed: Certificate | TimeoutCertificate, kind: int, about: list[bytes]
    ) -> None:
        """Distinct signers with two thirds of the stake have each signed their item of `about`."""
        signers, name = signed.signers, f"the {what} of round {signed.round}"
        if len(set(signers)) < len(signers):
            raise Flaw(f"{name} repeats a signer")
        if not len(signers) == len(signed.signatures) == len(about):
            raise Flaw(f"{name} does not have one signature for each signer")
        for signer, subject, signature in zip(signers, about, signed.signatures, strict=True):
            if not self._has_signed(signer, kind, signed.round, subject, signature):
                raise Flaw(f"{name} has a bad signature of replica {signer}")
        if 3 * sum(self._stake[signer] for signer in signers) < 2 * sum(self._stake):
            raise Flaw(f"{name} has too little stake")

    def check_evidence(self, evidence: Evidence | None) -> None:
        """A quorum has signed `evidence`, and each certificate inside it."""
        if isinstance(evidence, Certificate) and structs.astuple(evidence) != _GENESIS:
            if evidence.phase != _PREPARE:
                raise Flaw(f"the certificate of round {evidence.round} is of the wrong phase")
            about = [evidence.digest] * len(evidence.signers)
            self._check_quorum("certificate", evidence, _PREPARE, about)
        elif isinstance(evidence, Confirmation):
            self.check_evidence(evidence.prepared)
            votes = evidence.votes
            if votes.round != evidence.prepared.round or votes.digest != _hash(evidence.prepared):
                raise Flaw(f"the decision of round {votes.round} is about another certificate")
            if votes.phase != _COMMIT:  # a store keeps no other confirmation
                raise Flaw(f"the decision of round {votes.round} is not made of commit votes")
            self._check_quorum("decision", votes, _COMMIT, [votes.digest] * len(votes.signers))
        elif isinstance(evidence, TimeoutCertificate):
            self.check_evidence(evidence.high)
            reports = [round.to_bytes(8, "big") for round in evidence.high_rounds]
            self._check_quorum("timeout certificate", evidence, _TIMEOUT, reports)
            if any(round > evidence.high.round for round in evidence.high_rounds):
                name = f"the timeout certificate of round {evidence.round}"
                raise Flaw(f"{name} lacks the highest certificate that its signers reported")

    def check_block(self, block: Block) -> None:
        """Its author has signed the block, and a quorum each certificate that it carries."""
        signed = (block.round, block_hash(block), block.signature)
        if not self._has_signed(block.author, _PROPOSAL, *signed):
            raise Flaw("it has a bad signature")
        self.check_evidence(block.certificate)
        self.check_evidence(block.timeouts)

    def check_batch(self, batch: Batch) -> None:
        """Its author has signed the batch."""
        signed = (batch.sequence, batch_hash(batch), batch.signature)
        if not self._has_signed(batch.author, _BATCH, *signed):
            raise Flaw(f"batch {batch.sequence} of replica {batch.author} has a bad signature")


def could_get_votes(protocol: str, block: Block) -> bool:
    """Whether the block meets the voting rule, as far as that does not depend on a voter's lock."""
    parent_round, timeouts = block.certificate.round, block.timeouts
    if protocol != "two-chain" or block.round == parent_round + 1:
        return True
    if timeouts is None or block.round != timeouts.round + 1:
        return False
    return all(reported <= parent_round for reported in timeouts.high_rounds)


def committed_by(
    protocol: str, proof: Certificate | Confirmation, blocks: Mapping[bytes, Block]
) -> bytes | None:
    """The hash of the block that a checked `proof` commits, if any. `blocks` are by hash."""
    if isinstance(proof, Confirmation):
        return proof.prepared.digest if protocol == "basic" else None
    if protocol == "basic":
        return None
    certificate = proof
    for _ in range(_CHAIN_LENGTHS[protocol] - 1):
        block = blocks.get(certificate.digest)
        if block is None or not certificate.round == block.round == block.certificate.round + 1:
            return None
        certificate = block.certificate
    return certificate.digest
