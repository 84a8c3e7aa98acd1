"""The bytes that are signed, and the checks that are remembered so as not to be made again."""

from hashlib import sha512
from itertools import product

import pytest
from msgspec.structs import replace
from rig import Rig

from replica.wire.committee import Committee
from replica.wire.failures import Refusal
from replica.wire.keys import SCHEMES, Ed25519, Recent, SharedChecks, Tags
from replica.wire.messages import GENESIS_CERTIFICATE, Phase
from replica.wire.signing import Signer, Verifier
from testbed.analysis.evidence import Examiner, Flaw


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_audits_own_reading_accepts_what_a_replica_signs_and_only_in_that_run(scheme):
    rig = Rig()
    rig.signers = [Signer(SCHEMES[scheme](4, seed=7), i) for i in range(4)]
    block, batch = rig.block(rig.block(None, 300), 302), rig.batch(2, 5)
    examiner = Examiner((1,) * 4, 7, scheme)
    examiner.check_block(block)
    examiner.check_batch(batch)
    examiner.check_evidence(rig.confirmation(Phase.COMMIT, block.certificate))
    with pytest.raises(Flaw, match="bad signature"):
        Examiner((1,) * 4, 8, scheme).check_block(block)


class ZeroNonce(Ed25519):
    """Signs with a nonce of 0. Such a signature is valid under ZIP 215, and not for libsodium."""

    def sign(self, signer, statement):
        order = 2**252 + 27742317777372353535851937790883648493
        scalar = int.from_bytes(sha512(self._secrets[signer]).digest()[:32], "little")
        scalar = scalar & (2**254 - 8) | 2**254
        identity = (1).to_bytes(32, "little")
        challenge = sha512(identity + self._public[signer] + statement).digest()
        response = int.from_bytes(challenge, "little") * scalar % order
        return identity + response.to_bytes(32, "little")


def test_the_audit_accepts_an_odd_signature_that_replicas_accept():
    block = Signer(ZeroNonce(4, 0), 1).block(Rig().block(None, 1))
    Verifier(Committee(4), Ed25519(4, 0)).block(block)
    Examiner((1,) * 4, 0, "ed25519").check_block(block)


@pytest.mark.parametrize("length", [0, 63, 64, 65])
def test_a_signature_of_any_length_is_refused_and_raises_nothing_else(length):
    block = replace(Rig().block(None, 1), signature=b"\xff" * length)
    with pytest.raises(Refusal, match="bad_signature"):
        Verifier(Committee(4), Ed25519(4, 0)).block(block)
    with pytest.raises(Flaw, match="bad signature"):
        Examiner((1,) * 4, 0, "ed25519").check_block(block)


@pytest.mark.parametrize("scheme", [Ed25519, Tags])
def test_a_signature_holds_for_one_signer_statement_and_seed(scheme):
    signature = scheme(4, 0).sign(1, b"a")
    cases = product((0, 1), (1, 2), (b"a", b"b"))
    valid = [
        (seed, i, text) for seed, i, text in cases if scheme(4, seed).verify(i, text, signature)
    ]
    assert valid == [(0, 1, b"a")]


@pytest.mark.parametrize("signer", [-1, 4])
def test_a_signer_must_be_a_member(signer):
    keys = Ed25519(4, 0)
    vote = Signer(keys, signer % 4).vote(Phase.PREPARE, 1, bytes(32))
    with pytest.raises(Refusal, match="bad_signers"):
        Verifier(Committee(4), keys).vote(replace(vote, signer=signer))


def test_signing_hashes_nothing_twice():
    rig = Rig()
    block, batch = rig.block(None, 1), rig.batch(1, 0)
    assert rig.signers[1].block(block).digest is block.digest
    assert rig.signers[1].batch(batch).ref is batch.ref


def test_recent_keeps_its_capacity_and_at_most_twice_that():
    recent = Recent(3)
    for count in range(1, 12):
        recent.add(count)
        kept = [each for each in range(1, count + 1) if each in recent]
        assert min(count, 3) <= len(kept) <= 6
        assert kept == list(range(count - len(kept) + 1, count + 1))


def test_a_signature_that_a_replica_has_made_or_checked_is_not_checked_again(monkeypatch):
    keys, anothers = Ed25519(4, 0), Ed25519(4, 0).sign(1, b"statement")
    own = [keys.sign(0, bytes([i])) for i in range(8)]
    assert keys.verify(1, b"statement", anothers)
    monkeypatch.delattr("ed25519_zebra.ed_verify")
    assert keys.verify(1, b"statement", anothers)
    assert all(keys.verify(0, bytes([i]), signature) for i, signature in enumerate(own))


@pytest.mark.parametrize("n", [4, 10])
def test_a_verifier_checks_a_thing_once(monkeypatch, n):
    rig, keys = Rig(n=n), Ed25519(n, 0)
    verifier, blocks = Verifier(Committee(n), keys), rig.chain(2)
    rounds = range(1, 5)
    timeouts = [each.timeout(r, GENESIS_CERTIFICATE) for each in rig.signers for r in rounds]
    things = [
        *((verifier.block, block) for block in blocks),
        (verifier.evidence, rig.certificate(blocks[1])),
        (verifier.evidence, rig.timeouts(1)),
        *((verifier.timeout, timeout) for timeout in timeouts),
        *((verifier.batch, rig.batch(author, i)) for author in range(n) for i in range(4)),
    ]
    for check, thing in things:
        check(thing)
    checks = []
    monkeypatch.setattr(keys, "verify", lambda *check: not checks.append(check))
    for check, thing in things:
        check(thing)
    assert checks == []


class TestSharedChecks:
    @pytest.fixture
    def memory(self):
        return memoryview(bytearray(64 * SharedChecks.SLOT_BYTES))

    @pytest.fixture
    def signature(self, memory):
        """One that another replica has checked."""
        signature = Ed25519(4, 0).sign(1, b"statement")
        assert Ed25519(4, 0, SharedChecks(memory)).verify(1, b"statement", signature)
        return signature

    def test_a_check_is_made_once_per_host(self, memory, signature, monkeypatch):
        monkeypatch.delattr("ed25519_zebra.ed_verify")
        assert Ed25519(4, 0, SharedChecks(memory)).verify(1, b"statement", signature)

    def test_a_forgery_is_refused_and_not_remembered(self, memory, signature):
        keys, before = Ed25519(4, 0, SharedChecks(memory)), bytes(memory)
        flipped = bytes([signature[0] ^ 1]) + signature[1:]
        assert not keys.verify(1, b"statement", flipped)
        assert not keys.verify(2, b"statement", signature)
        assert not keys.verify(1, b"statemenT", signature)
        assert not keys.verify(1, b"tatement", signature + b"s")
        assert memory == before

    def test_a_torn_entry_costs_a_fresh_check(self, memory, signature):
        whole = bytes(memory)
        memory[::2] = bytes(len(memory) // 2)
        assert Ed25519(4, 0, SharedChecks(memory)).verify(1, b"statement", signature)
        assert memory == whole

    def test_checks_are_spread_over_the_whole_memory(self, memory):
        shared = SharedChecks(memory)
        for i in range(1000):
            shared.add(i.to_bytes(2))
        assert sum(i.to_bytes(2) in shared for i in range(1000)) == 64
