"""The work that no replica can avoid, done with nothing else around it."""

import multiprocessing
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from itertools import count
from multiprocessing.connection import Connection
from statistics import fmean

import ed25519_zebra
import lmdb
from blake3 import blake3
from nacl import bindings

from replica.wire.keys import SIGNATURE_BYTES
from testbed.host.spawn import die_with_parent, spawn, tune_for_messaging

REPLICAS = 10
BATCH_BYTES, TX_BYTES = 500_000, 512
# In a round of two-chain at n=10, the leader signs its block and all ten sign votes. The collector
# checks six votes besides its own. Each of the nine others checks the next block's signature and
# the seven in its certificate, but six of them find their own there.
VERIFICATIONS, SIGNATURES = 6 + 9 * 8 - 6, 11
_WINDOW_BATCHES = 128
_STATEMENT = bytes(72)


def _in_processes(
    work: Callable[[Connection, float], None], seconds: float, repeats: int
) -> list[float]:
    """Have ten processes do `work` at once, `repeats` times. Gives the mean answer of each time."""
    pipes = [multiprocessing.Pipe() for _ in range(REPLICAS)]
    processes = [spawn(work, theirs, seconds) for _, theirs in pipes]
    for ours, theirs in pipes:
        theirs.close()
        ours.recv()  # it has warmed up
    means = []
    for go_on in [True] * repeats + [False]:
        for ours, _ in pipes:
            ours.send(go_on)
        if go_on:
            means.append(fmean(ours.recv() for ours, _ in pipes))
    for process in processes:
        process.join()
    return means


def _timings(
    pipe: Connection, step: Callable[[int], None], warm_up: int, seconds: float
) -> Iterator[tuple[float, float]]:
    """Each time that the pipe says go, give steps per second and CPU seconds per step."""
    die_with_parent()
    tune_for_messaging()
    indexes = count()
    for _ in range(warm_up):
        step(next(indexes))
    pipe.send(None)
    while pipe.recv():
        began_s, cpu_s, steps = time.monotonic(), time.process_time(), 0
        while (elapsed_s := time.monotonic() - began_s) < seconds:
            step(next(indexes))
            steps += 1
        yield steps / elapsed_s, (time.process_time() - cpu_s) / steps


def _store_batches(pipe: Connection, seconds: float) -> None:
    public, private = bindings.crypto_sign_seed_keypair(bytes(32))
    signature = bindings.crypto_sign(_STATEMENT, private)[:SIGNATURE_BYTES]
    source = memoryview(os.urandom(BATCH_BYTES))
    with (
        tempfile.TemporaryDirectory(prefix="testbed-") as folder,
        lmdb.open(folder, map_size=1 << 30, sync=False, metasync=False) as env,
    ):

        def step(index: int) -> None:
            batch = source.tobytes()
            blake3(batch).digest()
            ed25519_zebra.ed_verify(signature, _STATEMENT, public)
            with env.begin(write=True) as txn:
                txn.put((index % _WINDOW_BATCHES).to_bytes(8), batch)

        for batches_per_s, _ in _timings(pipe, step, _WINDOW_BATCHES, seconds):
            pipe.send(batches_per_s)


def _sign_rounds(pipe: Connection, seconds: float) -> None:
    public, private = bindings.crypto_sign_seed_keypair(bytes(32))

    def step(index: int) -> None:
        statement = _STATEMENT + index.to_bytes(8)
        for _ in range(SIGNATURES):
            signature = bindings.crypto_sign(statement, private)[:SIGNATURE_BYTES]
        for _ in range(VERIFICATIONS):
            ed25519_zebra.ed_verify(signature, statement, public)

    for _, cpu_s in _timings(pipe, step, 1, seconds):
        pipe.send(cpu_s)


def data_floor_tps(seconds: float, repeats: int) -> list[float]:
    """The rate at which ten processes can each copy, hash, verify and store every batch."""
    rates = _in_processes(_store_batches, seconds, repeats)
    return [batches_per_s * (BATCH_BYTES // TX_BYTES) for batches_per_s in rates]


def signature_floor_ms(seconds: float, repeats: int) -> list[float]:
    """The CPU time for the signatures of one round, with the cores as busy as in a run."""
    return [1000 * cpu_s for cpu_s in _in_processes(_sign_rounds, seconds, repeats)]
