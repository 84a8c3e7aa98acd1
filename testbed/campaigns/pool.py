"""Spreads jobs over this machine's cores, or over a Dask cluster."""

import multiprocessing
import signal
import sys
import tempfile
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from testbed.engines.processes import resources
from testbed.engines.processes.spawn import die_with_parent
from testbed.errors import BadInput, RunFailed
from testbed.scenario import Scenario, files

J = TypeVar("J")
R = TypeVar("R")

_CONNECT_WITHIN_S = 10


@contextmanager
def unpacked(bundle: Mapping[str, bytes]) -> Iterator[Scenario]:
    """A job carries its files with it, because a worker may share no disk with us."""
    with tempfile.TemporaryDirectory(prefix="testbed-") as folder:
        yield files.ScenarioFile(files.unbundle(bundle, Path(folder))).scenario()


def _prepare_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    sys.stdout = sys.stderr  # what users' code prints must not get among the results
    die_with_parent()


@dataclass(frozen=True)
class Pool:
    dask: str | None = None  # a scheduler's address

    def map(
        self, work: Callable[[J], R], jobs: Sequence[J], *, alone: bool = False
    ) -> Generator[tuple[int, R], None, None]:
        """Each job's index and result, as they finish. `alone` runs local jobs one by one."""
        workers = min(resources.cores(), len(jobs))
        if self.dask is not None and jobs:
            yield from _on_dask(self.dask, work, jobs)
        elif alone or workers < 2:
            yield from enumerate(map(work, jobs))
        else:
            yield from _on_cores(workers, work, jobs)


def _on_cores(workers: int, work: Callable[[J], R], jobs: Sequence[J]) -> Iterator[tuple[int, R]]:
    others = set(multiprocessing.active_children())
    executor = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _prepare_worker)
    try:
        futures = {executor.submit(work, job): index for index, job in enumerate(jobs)}
        for future in as_completed(futures):
            yield futures.pop(future), future.result()
    except BrokenProcessPool:
        raise RunFailed("a worker process was killed, perhaps for want of memory") from None
    finally:
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()  # or an early end would wait for the jobs under way
        executor.shutdown()


def _on_dask(address: str, work: Callable[[J], R], jobs: Sequence[J]) -> Iterator[tuple[int, R]]:
    try:
        import distributed
    except ImportError:
        raise BadInput("needs the dask extra: pip install '.[dask]' in a clone", "dask") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_WITHIN_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise BadInput(f"cannot reach a scheduler at {address}: {error}", "dask") from None
    with client:
        futures = {future: i for i, future in enumerate(client.map(work, jobs, pure=False))}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                result = future.result()
            except Exception as error:
                raise RunFailed(f"a Dask worker failed: {type(error).__name__}: {error}") from error
            yield futures.pop(future), result
