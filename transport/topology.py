"""Where endpoints are, and how far apart."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

PAPER_REGIONS = ("us-east-1", "us-west-1", "ap-southeast-2", "eu-north-1", "ap-northeast-1")


@dataclass(frozen=True, slots=True)
class Topology:
    """Endpoint i is in region i modulo the number of regions."""

    regions: tuple[str, ...]
    one_way_s: tuple[tuple[float, ...], ...]

    @classmethod
    def of_round_trips(cls, regions: Sequence[str], ms: Sequence[Sequence[float]]) -> "Topology":
        return cls(tuple(regions), tuple(tuple(trip / 2000 for trip in row) for row in ms))

    def region(self, endpoint: int) -> str:
        return self.regions[endpoint % len(self.regions)]

    def delay_s(self, source: int, target: int) -> float:
        count = len(self.regions)
        return self.one_way_s[source % count][target % count]


LAN = Topology(("lan",), ((0.0,),))


@cache
def wan() -> Topology:
    """The five AWS regions of the Carousel paper, in its order."""
    with (Path(__file__).parent / "data" / "aws-rtt-ms.csv").open(newline="") as file:
        rows = {row["region"]: row for row in csv.DictReader(file)}
    trips_ms = [[float(rows[a][b]) for b in PAPER_REGIONS] for a in PAPER_REGIONS]
    return Topology.of_round_trips(PAPER_REGIONS, trips_ms)
