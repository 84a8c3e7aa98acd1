"""Builds a scenario's replicas, in the same way for both engines."""

from pathlib import Path

from replica.chain import Chain
from replica.config import Config
from replica.leaders import Choice, Policy
from replica.messages import Message, round_of
from replica.rounds import Replica, make_replica
from replica.signing import Verifier
from replica.step import Context
from replica.store.base import Store
from replica.store.disk import Label
from testbed.scenario import Scenario, plugins
from transport.links import Uplink

_WINDOW_BYTES = 64_000_000
_ALL_WINDOWS_BYTES = 1_000_000_000  # large committees get smaller windows


class _Scripted(Policy):
    def __init__(self, leaders: dict[int, int], otherwise: Policy) -> None:
        self._leaders = leaders
        self._otherwise = otherwise

    def leader(self, round: int, chain: Chain) -> int | Choice:
        if round in self._leaders:
            return self._leaders[round]
        return self._otherwise.leader(round, chain)


def store_path(folder: Path, replica: int) -> Path:
    return folder / "replicas" / str(replica)


def label(folder: Path, scenario: Scenario, replica: int, scheme: str) -> Label:
    text = (folder / "scenario.toml").read_text(encoding="utf-8")
    return Label(replica, replica not in scenario.dishonest, scheme, text)


def window_bytes(scenario: Scenario) -> int:
    return max(min(_WINDOW_BYTES, _ALL_WINDOWS_BYTES // scenario.n), scenario.block_size)


def make_config(scenario: Scenario) -> Config:
    return Config(
        committee=scenario.committee,
        protocol=scenario.rules,
        seed=scenario.seed,
        votes_to_all=scenario.votes == "all",
        timeout_s=scenario.timeout,
        idle_wait_s=scenario.idle_wait,
        batch_bytes=scenario.batch_size,
        block_bytes=scenario.block_size,
        mempool_bytes=scenario.mempool_size,
        window_bytes=None if scenario.keep_payloads else window_bytes(scenario),
        modelled_load=scenario.engine == "sim",
    )


def make_policy(scenario: Scenario) -> Policy:
    policy = plugins.policies.create(scenario.policy, scenario.committee)
    leaders = {each.round: each.leader for each in scenario.script if each.leader is not None}
    return _Scripted(leaders, policy) if leaders else policy


def assemble(scenario: Scenario, me: int, verifier: Verifier, store: Store) -> Replica:
    context = Context(me, make_config(scenario), verifier, store)
    replica = make_replica(context, make_policy(scenario))
    for each in scenario.byzantine:
        if each.replica == me:
            strategy = plugins.strategies.create(each.strategy, scenario.committee)
            strategy.wrap(replica, (ally.replica for ally in scenario.byzantine))
    return replica


def make_uplink(scenario: Scenario, me: int, name: str) -> Uplink:
    bytes_per_s = scenario.bandwidth / 8 if scenario.bandwidth else None
    return Uplink(scenario.links, me, scenario.n, bytes_per_s, f"links {scenario.seed} {name}")


def kind_of(message: Message | bytes) -> str:
    """`BlockRequest` as `block_request`."""
    name = "Garbage" if isinstance(message, bytes) else type(message).__name__
    return "".join(f"_{c.lower()}" if c.isupper() else c for c in name)[1:]


def title_of(message: Message | bytes) -> str:
    round = round_of(message)
    return kind_of(message) if round is None else f"{kind_of(message)} {round}"
