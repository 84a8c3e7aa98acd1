"""Counts votes until they make a certificate."""

from collections.abc import Iterable

from replica.messages import Certificate, Phase, Vote


def certify(votes: Iterable[Vote]) -> Certificate:
    """The certificate made of `votes`, which all are for the same thing."""
    ordered = sorted(votes, key=lambda vote: vote.signer)
    return Certificate(
        ordered[0].phase,
        ordered[0].round,
        ordered[0].digest,
        tuple(vote.signer for vote in ordered),
        tuple(vote.signature for vote in ordered),
    )


class Tally:
    """Holds one verified vote per signer, round and phase."""

    def __init__(self, quorum: int) -> None:
        self._quorum = quorum
        self._cast: dict[tuple[int, Phase], dict[int, Vote]] = {}
        self._decided: set[tuple[int, Phase]] = set()

    def is_decided(self, vote: Vote) -> bool:
        return (vote.round, vote.phase) in self._decided

    def contradicts(self, vote: Vote) -> bool:
        earlier = self._cast.get((vote.round, vote.phase), {}).get(vote.signer)
        return earlier is not None and earlier.digest != vote.digest

    def add(self, vote: Vote) -> Certificate | None:
        """The certificate that this vote completes, if any."""
        slot = (vote.round, vote.phase)
        cast = self._cast.setdefault(slot, {})
        cast.setdefault(vote.signer, vote)
        if len(cast) < self._quorum or slot in self._decided:
            return None
        matching = [other for other in cast.values() if other.digest == vote.digest]
        if len(matching) < self._quorum:
            return None
        self._decided.add(slot)
        return certify(matching)

    def forget_before(self, round: int) -> None:
        self._cast = {slot: cast for slot, cast in self._cast.items() if slot[0] >= round}
        self._decided = {slot for slot in self._decided if slot[0] >= round}
