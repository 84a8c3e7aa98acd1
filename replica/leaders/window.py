"""The weighted reputation scheme that Aptos runs."""

from collections import Counter
from dataclasses import dataclass
from itertools import dropwhile, islice

from replica.chain import Chain
from replica.committee import Committee
from replica.leaders.policy import Choice, Policy, require_whole

ACTIVE_WEIGHT, INACTIVE_WEIGHT, FAILING_WEIGHT = 1000, 10, 1
FAILING_PERCENT = 10


@dataclass(frozen=True)
class Window(Policy):
    lag: int = 40  # rounds; history this old is the same at every replica
    proposals: int = 10  # the window for proposals, in units of n blocks
    votes: int = 1  # the window for votes, likewise

    def check(self, committee: Committee) -> None:
        require_whole("lag", self.lag, 0)
        require_whole("proposals", self.proposals, 1)
        require_whole("votes", self.votes, 1)

    def leader(self, round: int, chain: Chain) -> Choice:
        settled = dropwhile(lambda block: block.round > round - self.lag, chain.committed())
        history = list(islice(settled, max(self.proposals, self.votes) * chain.n))
        turns = history[: self.proposals * chain.n]
        proposed = Counter([block.author for block in turns])
        failed = Counter([leader for block in turns for leader in block.skipped_leaders])
        voted = set[int]().union(*(b.parent_endorsers for b in history[: self.votes * chain.n]))

        def weight(replica: int) -> int:
            if 100 * failed[replica] > FAILING_PERCENT * (failed[replica] + proposed[replica]):
                return FAILING_WEIGHT
            return ACTIVE_WEIGHT if replica in proposed or replica in voted else INACTIVE_WEIGHT

        leader = chain.pick_weighted([weight(replica) for replica in range(chain.n)], round)
        return Choice(leader, "reputation" if history else "fallback")
