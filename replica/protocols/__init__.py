"""Each protocol's voting, locking and commit rules, as pure functions."""

from replica.protocols.basic import Basic
from replica.protocols.protocol import Protocol
from replica.protocols.three_chain import ThreeChain
from replica.protocols.two_chain import TwoChain

PROTOCOLS: dict[str, Protocol] = {
    rules.name: rules for rules in (TwoChain(), ThreeChain(), Basic())
}

__all__ = ["PROTOCOLS", "Protocol"]
