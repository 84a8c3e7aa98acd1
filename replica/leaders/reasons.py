"""Phrases from which the built-in policies make the reasons that `testbed explain` prints."""

from collections.abc import Iterable

from replica.leaders.chain import Chain

_MOST_IDS_SHOWN = 12


def listed(replicas: Iterable[int]) -> str:
    """Give the ids in rising order, as in "1, 4 and 7". A long list is cut short."""
    words = [str(replica) for replica in sorted(replicas)]
    if len(words) > _MOST_IDS_SHOWN + 1:
        words[_MOST_IDS_SHOWN:] = [f"{len(words) - _MOST_IDS_SHOWN} more"]
    *others, last = words or ["nobody"]
    return f"{', '.join(others)} and {last}" if others else last


def left_out(replicas: Iterable[int], because: str) -> str:
    """Say "3 is left out: it ..." or "3 and 4 are left out: each ...". Of nobody, say nothing."""
    replicas = list(replicas)
    if not replicas:
        return ""
    verb, subject = ("is", "it") if len(replicas) == 1 else ("are", "each")
    return f"{listed(replicas)} {verb} left out: {subject} {because}."


def sentences(*parts: str) -> str:
    """Join the parts that are not empty."""
    return " ".join(filter(None, parts))


def drawn(leader: int, candidates: Iterable[int], chain: Chain) -> str:
    """Say that `chain.pick_by_stake` chose `leader` from `candidates`."""
    by_stake = "" if chain.committee.is_equal else " by stake"
    return f"{leader} was drawn{by_stake} from {listed(candidates)}."


def fallback_turn(round: int, chain: Chain, rounds_in_a_turn: int = 1) -> str:
    """Say whom `chain.fallback` names, and how."""
    turn = round // rounds_in_a_turn
    how = f"{turn} mod {chain.n}" if chain.committee.is_equal else "terms shared out by stake"
    if rounds_in_a_turn > 1:
        how = f"turns of {rounds_in_a_turn} rounds: {how}"
    return f"So the fallback ({how}) names {chain.fallback(turn)}."


def not_current(round: int, chain: Chain) -> str:
    """Say why `chain.is_current(round)` is false."""
    if not chain.commit_head.height:
        return "The chain shows no committed block yet."
    if chain.head.round != round - 1:
        return f"Round {round - 1} added no block to the chain."
    return (
        f"The chain shows no commit of round {round - chain.depth}: "
        f"its latest is of round {chain.commit_head.round}."
    )


def stalled(round: int, chain: Chain) -> str:
    """Say that `chain.is_stalled(round)` is true, and whom the fallback therefore names."""
    rounds = round - chain.commit_head.round - 1
    return f"No block of the last {rounds} rounds has committed. {fallback_turn(round, chain)}"
