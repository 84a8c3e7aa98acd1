"""What a scenario tells each of its replicas: the shared settings and the policy."""

from dataclasses import replace

from replica.config import Config
from replica.leaders import Policy
from replica.leaders.retired import as_of_version
from replica.leaders.scripted import Scripted
from testbed.scenario import Scenario, timing
from testbed.scenario.offered_load import peak_rate
from testbed.user_code import plugins

_WINDOW_BYTES = 64_000_000
_ALL_WINDOWS_BYTES = 1_000_000_000  # large committees get smaller windows


def window_bytes(scenario: Scenario) -> int:
    """How many bytes of committed batches a replica keeps, to serve to those that lag."""
    return max(min(_WINDOW_BYTES, _ALL_WINDOWS_BYTES // scenario.n), scenario.block_size)


def make_config(scenario: Scenario) -> Config:
    """Gather the settings that all the scenario's replicas share."""
    due_in_a_wait = timing.due_in_a_wait(scenario, peak_rate(scenario))
    config = Config(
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
        usual_batch_bytes=min(scenario.batch_size, scenario.tx_size * due_in_a_wait),
        sending_is_free=scenario.engine == "sim" and not (scenario.bandwidth or scenario.cpu),
    )
    if not scenario.bandwidth:
        return config
    return replace(config, uplink_bytes_per_s=scenario.bandwidth / 8, uplink_is_limited=True)


def make_policy(scenario: Scenario) -> Policy:
    """Make a fresh policy for one replica, under the rules of the scenario's version."""
    policy = plugins.policies.create(scenario.policy, scenario.committee)
    policy = as_of_version(policy, scenario.rule_version)
    leaders = {each.round: each.leader for each in scenario.script if each.leader is not None}
    return Scripted(leaders, policy) if leaders else policy
