"""Signature schemes. Keys come from the run's seed, so that a run can be audited later.

They therefore protect nothing outside the testbed.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from hashlib import blake2b

import ed25519_zebra
from blake3 import blake3
from nacl import bindings

SIGNATURE_BYTES = 64
CHECKS_REMEMBERED_PER_REPLICA = 8


class Recent:
    """A set that remembers at least its last `capacity` members, and at most twice as many."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._new: set[Hashable] = set()
        self._old: set[Hashable] = set()

    def add(self, member: Hashable) -> None:
        if len(self._new) >= self._capacity:
            self._old, self._new = self._new, set()
        self._new.add(member)

    def __contains__(self, member: Hashable) -> bool:
        return member in self._new or member in self._old


class SharedChecks:
    """The signature checks that have passed, in memory that the replicas of one host share.

    A slot holds the hash of a key, a signature and a statement together. There is no lock, since a
    replica may be killed at any time. A half-written slot matches no hash, and so only costs a
    fresh check.
    """

    SLOT_BYTES = 32

    def __init__(self, memory: memoryview) -> None:
        self._memory = memory
        self._slots = len(memory) // self.SLOT_BYTES

    def _locate(self, check: bytes) -> tuple[slice, bytes]:
        """The slot that belongs to `check`, and the hash that the slot holds once it has passed."""
        entry = blake3(check).digest()
        start = int.from_bytes(entry[:8]) % self._slots * self.SLOT_BYTES
        return slice(start, start + self.SLOT_BYTES), entry

    def add(self, check: bytes) -> None:
        slot, entry = self._locate(check)
        self._memory[slot] = entry

    def __contains__(self, check: bytes) -> bool:
        slot, entry = self._locate(check)
        return self._memory[slot].tobytes() == entry


class Keys(ABC):
    """The keys of the whole committee, under one signature scheme."""

    name: str
    """The scheme's name, which a store records."""
    committee_id: bytes
    """Every signed statement starts with this, so a signature is worthless in another run."""

    def __init__(self, n: int, seed: int) -> None:
        self._secrets = [blake3(f"key {seed} {i}".encode()).digest() for i in range(n)]

    @abstractmethod
    def sign(self, signer: int, statement: bytes) -> bytes:
        """The signature of replica `signer` on `statement`."""

    @abstractmethod
    def verify(self, signer: int, statement: bytes, signature: bytes) -> bool:
        """Whether replica `signer` made `signature`, on `statement`."""


class Ed25519(Keys):
    """Real signatures. A check that has passed is remembered, here and in `shared` if given.

    libsodium signs and ed25519-zebra verifies, since each takes about 60% of the other's time for
    that. Zebra applies ZIP 215, the rules for Ed25519 that were written for consensus.
    """

    name = "ed25519"

    def __init__(self, n: int, seed: int, shared: SharedChecks | None = None) -> None:
        super().__init__(n, seed)
        pairs = [bindings.crypto_sign_seed_keypair(secret) for secret in self._secrets]
        self._public = [public for public, _ in pairs]
        self._private = [private for _, private in pairs]
        self.committee_id = blake3(b"".join(self._public)).digest()
        self._shared = shared
        # A vote comes back inside a certificate; one check of it is enough.
        self._known_good = Recent(CHECKS_REMEMBERED_PER_REPLICA * n)

    def sign(self, signer: int, statement: bytes) -> bytes:
        signed = bindings.crypto_sign(statement, self._private[signer])
        self._known_good.add(self._public[signer] + signed)
        return signed[:SIGNATURE_BYTES]

    def verify(self, signer: int, statement: bytes, signature: bytes) -> bool:
        # Without this, moving bytes from the statement to the signature would give the same
        # concatenation below, and so pass for a check that has been made.
        if len(signature) != SIGNATURE_BYTES:
            return False
        check = self._public[signer] + signature + statement
        if check in self._known_good or (self._shared is not None and check in self._shared):
            return True
        if not ed25519_zebra.ed_verify(signature, statement, self._public[signer]):
            return False
        self._known_good.add(check)
        if self._shared is not None:
            self._shared.add(check)
        return True


class Tags(Keys):
    """Keyed hashes as long as a signature: a cheap stand-in for simulation."""

    name = "tags"

    def __init__(self, n: int, seed: int) -> None:
        super().__init__(n, seed)
        self.committee_id = blake3(f"tags {seed} {n}".encode()).digest()

    def sign(self, signer: int, statement: bytes) -> bytes:
        return blake2b(self._secrets[signer] + statement).digest()

    def verify(self, signer: int, statement: bytes, signature: bytes) -> bool:
        return self.sign(signer, statement) == signature


SCHEMES: dict[str, type[Keys]] = {scheme.name: scheme for scheme in (Ed25519, Tags)}
