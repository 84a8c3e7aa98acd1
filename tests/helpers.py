"""Running the product, for the tests of every folder."""

import csv
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import testbed

CHECKOUT = Path(__file__).parent.parent
EXAMPLES = CHECKOUT / "examples"
PATIENCE_S = 120  # reached only when a test fails


def simulate(out=None, **options):
    return testbed.run(testbed.Scenario(**{"engine": "sim"} | options), out)


def read_csv(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S, **options)


@contextmanager
def background(*arguments, **options):
    """A Python process that is gone when the block ends."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, *map(str, arguments)], **pipes | options) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition):
    deadline_s = time.monotonic() + PATIENCE_S
    while not (found := condition()):
        assert time.monotonic() < deadline_s, "the condition never held"
        time.sleep(0.01)
    return found


def grow(cluster, blocks, among=None, within=PATIENCE_S):
    """Run until each replica is `blocks` past the highest of them all now."""
    everyone = range(cluster.scenario.n)
    goal = max(map(cluster.height, everyone)) + blocks
    cluster.run_until(lambda: all(cluster.height(i) >= goal for i in among or everyone), within)
