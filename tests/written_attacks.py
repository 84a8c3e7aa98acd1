"""Attacks that know the policy, on ten replicas. Run this file for their scores.

All spare the oracle, under which no attacker leads: they behave until one of them has led.
"""

from itertools import product

from replica.leaders import referee
from replica.leaders.bench_search.scales import total, without
from testbed import Proposal, Scenario, Strategy, Vote
from testbed.analysis.scores import Score
from testbed.campaigns.measure import Length, for_scoring, measure, oracle_length
from testbed.campaigns.oracle import oracle_for

WHALE = (33, 33, 25, 25, 1, 33, 99, 25, 25, 1)
THREE_REGIONS = ("us-west-1", "us-east-1", "ap-southeast-2")  # the US is exactly a quorum


class Withhold(Strategy):
    """Votes only for its allies, proposes `late` timeouts late, and hides its blocks."""

    delay_s = None  # between two replicas; `score` fills it in

    def __init__(self, late=0.6):
        self.late, self.is_active = late, False

    def told(self, note, ally):
        self.is_active = True

    def outgoing(self, message, to):
        if isinstance(message, Proposal):
            self.is_active = True
            self.tell("we lead")
            self.lead(message, to)
        elif isinstance(message, Vote) and (node := self.replica.tree.nodes.get(message.digest)):
            following = self.replica.election.choose(message.round + 1, node.link).leader
            if node.link.author in self.allies:
                # A certificate would tell those who lack the block to fetch it.
                self.send(message, [i for i in to if i in (*self.allies, following)])
            elif not (self.is_active and self.withholds_vote(node.link, following)):
                self.send(message, to)
        else:
            self.send(message, to)

    def withholds_vote(self, link, following):
        return True

    def lead(self, proposal, to):
        self.later(self.late * self.timeout_s, self.propose, proposal, to)

    def propose(self, proposal, to, hide=True, backdate=False):
        """The block is hidden from the two whose fetches slow the next round most."""
        certificate = proposal.block.certificate
        parent_us = parent.proposed_at_us if (parent := self.block(certificate.digest)) else 0
        at_us = parent_us if backdate else max(int(self.now_s * 1e6), parent_us)
        first, second = (self.leader(proposal.round + i, certificate) for i in (1, 2))
        others = [i for i in self.honest if i != first]
        others.sort(key=lambda i: -3 * self.delay_s(first, i) - self.delay_s(i, second))
        hidden = others[:2] if hide and first in self.honest else []
        self.send(self.sign(proposal, proposed_at_us=at_us), [i for i in to if i not in hidden])


class Frame(Withhold):
    """Reads Referee's record. Gets `victims` benched, and is then as late as keeps them there."""

    victims, boldness = frozenset({4, 6, 9}), 1.0

    def record_after(self, link):
        record = referee.record_for(link.round + 2, self.replica.election._chain(link, ()))
        is_as_good = self.committee.stake_of(record.bench) >= self.committee.stake_of(self.victims)
        if is_as_good and record.bench.isdisjoint(self.allies):
            self.victims = record.bench
        return referee.time_rounds(record, link) if link.height else record

    def withholds_vote(self, link, following):
        are_framed = self.record_after(link).bench >= self.victims
        is_by_a_victim = not self.victims.isdisjoint((link.author, following))
        return following in self.honest and (are_framed or is_by_a_victim)

    def lead(self, proposal, to):
        certificate = proposal.block.certificate
        parent = self.replica.tree.nodes[certificate.digest].link
        record = self.record_after(parent)
        if not (unframed := self.victims - record.bench):
            self.later(self.affordable_s(record.timings), self.propose, proposal, to, False)
            return

        def worth(*authors):
            """Of a long gap that counts against these."""
            return len(unframed & {*authors}) - 0.6 * len(
                {*authors} - {*self.allies, *self.victims}
            )

        following = [self.leader(proposal.round + i, certificate) for i in (1, 2)]
        before = worth(parent.author, (parent.parent or parent).author)
        after = worth(parent.author, following[0])
        late_s = self.late * self.timeout_s * (max(before, after) > 0)
        self.later(late_s, self.propose, proposal, to, worth(*following) > 0, after > before)

    def affordable_s(self, timings):
        """The delay that would bring the pool's gaps up to nearly those between the honest."""

        def gaps_without(*replicas):
            return total(without(timings, frozenset(replicas)).values())

        pool, honest = gaps_without(*self.victims), gaps_without(*self.allies)
        honest_in_pool = gaps_without(*self.allies, *self.victims)
        if not honest_in_pool.weight:
            return 0
        target_us = self.boldness * min(honest.mean_us, 1.2 * honest_in_pool.mean_us)
        return min(max((target_us * pool.weight - pool.total_us) / 1e9, 0), 0.4 * self.timeout_s)


class FrameTheWhale(Frame):
    """For `WHALE`, where one well-placed victim fills the bench."""

    victims, boldness = frozenset({6}), 0.98

    def __init__(self):
        super().__init__(late=0.35)


class FrameTheWest(Frame):
    """For `THREE_REGIONS`."""

    victims, boldness = frozenset({3, 6, 9}), 0.98


def score(policy, strategy, votes, seeds, attackers=(0, 1, 5), **setting):
    """The attackers sit in the two regions of the US, so that the quickest quorums need them."""
    base = for_scoring(Scenario(n=10, network="wan", policy=policy, votes=votes, **setting))
    informed = type(strategy.__name__, (strategy,), {"delay_s": base.links.one_way_s})
    runs = [base.replace(seed=i, byzantine=dict.fromkeys(attackers, informed)) for i in seeds]
    oracles = [measure(oracle_for(run), oracle_length(run, Length())) for run in runs]
    return Score.of([measure(run).measurement for run in runs], [o.measurement for o in oracles])


if __name__ == "__main__":
    for frame, setting in (
        (Frame, {}),
        (FrameTheWhale, {"stake": WHALE}),
        (FrameTheWest, {"region": THREE_REGIONS, "attackers": (0, 1, 4)}),
    ):
        print(setting or "the defaults")
        rows = (("referee", Withhold), ("referee", frame), ("window:latency=true", Withhold))
        for (policy, strategy), votes in product(rows, ("next-leader", "all")):
            # These seeds played no part in writing the attacks.
            found = score(policy, strategy, votes, range(41, 46), **setting)
            print(f"{policy} {strategy.__name__} {votes}: {found}, {found.honest_share:.0%} honest")
