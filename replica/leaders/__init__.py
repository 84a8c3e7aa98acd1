"""Leader policies. A policy can change who leads, and never what is safe."""

from replica.leaders.carousel import Carousel
from replica.leaders.policy import Choice, Policy
from replica.leaders.schedules import Fixed, RoundRobin
from replica.leaders.window import Window

POLICIES: dict[str, type[Policy]] = {
    "carousel": Carousel,
    "rr": RoundRobin,
    "round-robin": RoundRobin,
    "window": Window,
    "fixed": Fixed,
}

__all__ = ["POLICIES", "Choice", "Policy"]
