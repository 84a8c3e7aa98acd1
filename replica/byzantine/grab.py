"""Picks the signers of its certificates so that an ally leads next."""

from replica.byzantine.strategy import Strategy
from replica.chain import Link
from replica.messages import Message, Phase, Vote
from replica.tree import Node
from replica.votes import certify

_TRIES = 200
_WAIT = 0.2  # of the timeout, after a quorum, for the votes that widen the choice


class Grab(Strategy):
    def __init__(self) -> None:
        self._votes: dict[int, Vote] = {}
        self._node: Node | None = None  # whose votes are being held back

    def incoming(self, message: Message, sender: int) -> None:
        replica, committee = self.replica, self.replica.config.committee
        if not isinstance(message, Vote) or not (node := self._ours_to_certify(message, sender)):
            self.deliver(message, sender)
            return
        if node is not self._node:
            self._node, self._votes = node, {}
        self._votes[sender] = message
        if len(self._votes) >= committee.quorum and not self._certify():
            if len(self._votes) == committee.n:
                self.wake()
            elif len(self._votes) == committee.quorum:
                self.wake_after(_WAIT * replica.config.timeout_s)

    def wake(self) -> None:
        """No choice of signers works: carry on honestly."""
        votes, self._votes = self._votes, {}
        for sender, vote in votes.items():
            self.deliver(vote, sender)

    def _ours_to_certify(self, vote: Vote, sender: int) -> Node | None:
        replica = self.replica
        node = replica.tree.nodes.get(vote.digest)
        if node is None or (vote.phase, vote.signer) != (Phase.PREPARE, sender):
            return None
        if vote.round != node.link.round or vote.round <= replica.safety.record.high.round:
            return None
        if replica.config.protocol.chained:
            certifier = replica.election.choose(vote.round + 1, node.link).leader
        else:
            certifier = node.link.author
        return node if certifier == self.me else None

    def _certify(self) -> bool:
        config, voters = self.replica.config, sorted(self._votes)
        for _ in range(_TRIES if len(voters) > config.committee.quorum else 1):
            size = self.random.randint(config.committee.quorum, len(voters))
            signers = tuple(sorted(self.random.sample(voters, size)))
            if self._node and self._leader_after(self._node.link, signers) in self.allies:
                certificate = certify(self._votes[signer] for signer in signers)
                self._votes = {}
                chained = config.protocol.chained
                self.send(certificate, (self.me,) if chained else config.committee.everyone)
                return True
        return False

    def _leader_after(self, certified: Link, signers: tuple[int, ...]) -> int:
        """Who leads once this replica's round is over, if `signers` endorse `certified`."""
        election, round = self.replica.election, certified.round + 1
        if not self.replica.config.protocol.chained:
            return election.choose(round, certified, signers).leader
        ours = Link(certified.height + 1, round, self.me, signers, (), certified)
        return election.choose(round + 1, ours).leader
