"""Carousel: Algorithm 2 of "Be Aware of Your Leaders".

Under `basic` the chain's head is the commit head and its depth is 1, so this is the paper's text.
In a chained protocol the same lines read the block that the proposal will extend.
"""

from dataclasses import dataclass

from replica.chain import Chain
from replica.committee import Committee
from replica.leaders.policy import Choice, Policy, require_whole


@dataclass(frozen=True)
class Carousel(Policy):
    exclude: int | None = None  # how many of the latest authors sit out; f unless given

    def check(self, committee: Committee) -> None:
        if self.exclude is not None:
            require_whole("exclude", self.exclude, 0, committee.quorum - 1)

    def leader(self, round: int, chain: Chain) -> Choice:
        if not chain.is_current(round):
            return Choice(round % chain.n, "fallback")
        active = set(chain.endorsers)
        exclude = chain.f if self.exclude is None else self.exclude
        last_authors: set[int] = set()
        for block in chain.blocks():
            if len(last_authors) == exclude:
                break
            last_authors.add(block.author)
        return Choice(chain.pick(active - last_authors, round), "reputation")
