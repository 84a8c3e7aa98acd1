"""How long a scenario's messages and rounds take, and what its load needs of the links."""

from itertools import accumulate, product

from testbed.scenario import Scenario

_NEGLIGIBLE = 0.05  # of the timeout
_BATCH_OVERHEAD_BYTES = 130  # at the least: its header and signature, and its entry in a block


def one_way_delays_s(scenario: Scenario) -> list[float]:
    """The delay of each link between two regions in use, and within each of them."""
    used = range(min(scenario.n, len(scenario.links.topology.regions)))
    return [scenario.links.one_way_s(a, b) for a, b in product(used, used)]


def longest_hop_s(scenario: Scenario) -> float:
    """The longest that a message takes with no fault, and no queue at the uplink."""
    return max(one_way_delays_s(scenario)) + scenario.jitter


def hops_in_a_round(scenario: Scenario) -> int:
    """How many messages in a row a replica may have to wait for in one round."""
    return 3 if scenario.rules.chained else 8


def slowest_round_s(scenario: Scenario, extra_s: float = 0.0) -> float:
    """The longest round under an honest leader, with `extra_s` on each hop."""
    return hops_in_a_round(scenario) * (longest_hop_s(scenario) + extra_s) + scenario.idle_wait


def quickest_round_s(scenario: Scenario) -> float:
    """A round that no policy can beat: its leader is the replica nearest to a quorum."""
    committee, links = scenario.committee, scenario.links

    def to_a_quorum_s(leader: int) -> float:
        delays_s = sorted(
            (links.one_way_s(leader, i) * (i != leader), i) for i in range(scenario.n)
        )
        reached = accumulate(committee.stake[i] for _, i in delays_s)
        return delays_s[sum(stake < committee.quorum for stake in reached)][0]

    leaders = range(min(scenario.n, len(links.topology.regions)))
    return (2 if scenario.rules.chained else 6) * min(map(to_a_quorum_s, leaders))


def absorbs(scenario: Scenario, extra_s: float) -> bool:
    """Whether a round fits in the timeout, or is hardly longer, with `extra_s` on each hop."""
    longer_s, timeout_s = hops_in_a_round(scenario) * extra_s, scenario.timeout
    return longer_s <= _NEGLIGIBLE * timeout_s or slowest_round_s(scenario) + longer_s <= timeout_s


def uplink_needed(scenario: Scenario, rate: float) -> float:
    """In bits per second: each replica sends its share of `rate` to every other, in batches."""
    in_a_batch = min(due_in_a_wait(scenario, rate), max(scenario.batch_size / scenario.tx_size, 1))
    bytes_each = scenario.tx_size + _BATCH_OVERHEAD_BYTES / in_a_batch
    return 8 * bytes_each * rate * (scenario.n - 1) / scenario.n


def due_in_a_wait(scenario: Scenario, rate: float) -> int:
    """How many of one client's transactions fall due in a `batch_wait`."""
    return int(scenario.batch_wait * rate / scenario.n) + 1
