"""The settings that all replicas of a run share."""

from dataclasses import dataclass

from replica.protocols import Protocol
from replica.wire.committee import Committee

MAX_CLOCK_SKEW_S = 1.0
"""How far apart two honest replicas' clocks may be: each within half a second of the true time."""


@dataclass(frozen=True, slots=True)
class Config:
    """What a replica is told at its start. None of it changes during a run."""

    committee: Committee
    protocol: Protocol
    seed: int
    """Seeds the policies' draws."""
    votes_to_all: bool
    """Whether a chained protocol sends each vote to everyone, and not to the next leader alone."""
    timeout_s: float
    """The round timeout before any back-off."""
    idle_wait_s: float
    """How long a leader with no transactions waits before it proposes an empty block."""
    batch_bytes: int
    """The most that one batch may hold."""
    block_bytes: int
    """The most that the batches of one block may hold together."""
    mempool_bytes: int
    """The most that a replica's own uncommitted batches may hold. It rejects the rest."""
    window_bytes: int | None
    """How much of the latest committed batches a replica keeps. None keeps them all."""
    modelled_load: bool
    """Whether a batch may state its size and carry no bytes, as in a simulation."""
    uplink_bytes_per_s: float = 125e6
    """What replies and receipts are paced to. It is 1 Gbit unless the run sets a bandwidth."""
    uplink_is_limited: bool = False
    """Whether the run sets a bandwidth."""
    usual_batch_bytes: int = 0
    """The size of a batch under the expected load."""
    sending_is_free: bool = False
    """Whether a message's size costs no time, as in a simulation of unlimited links and cores."""

    @property
    def votes_to_next_leader(self) -> bool:
        """Whether the next round's leader collects a round's votes."""
        return self.protocol.chained and not self.votes_to_all
