"""The benchmarks, by the names that the command takes."""

from collections.abc import Callable

from testbed.bench import clusters, commands, game_speed, transports
from testbed.bench.figure import Effort, Figure

CASES: dict[str, Callable[[Effort], list[Figure]]] = {
    "transport": transports.compare,
    "round": clusters.cost_of_a_round,
    "startup": commands.startup,
    "throughput": clusters.highest_rate,
    "paper-load": clusters.paper_load,
    "overload": clusters.overload,
    "large": clusters.large_committees,
    "sim": commands.simulation,
    "scaling": commands.scaling,
    "game": game_speed.against_the_simulation,
}
