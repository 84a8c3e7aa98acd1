"""Each protocol's voting, locking and commit rules, as pure functions."""

from replica.protocols.basic import Basic
from replica.protocols.protocol import Protocol
from replica.protocols.three_chain import ThreeChain, ThreeChainVotesToAll
from replica.protocols.two_chain import TwoChain

PROTOCOLS: dict[str, Protocol] = {
    rules.name: rules for rules in (TwoChain(), ThreeChain(), Basic())
}


def protocol_for(name: str, *, votes_to_all: bool) -> Protocol:
    return ThreeChainVotesToAll() if name == ThreeChain.name and votes_to_all else PROTOCOLS[name]


__all__ = ["PROTOCOLS", "Protocol", "protocol_for"]
