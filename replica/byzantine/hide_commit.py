"""Shows a certificate to only some, so that honest replicas disagree on the next leader."""

from replica.byzantine.strategy import Strategy
from replica.messages import (
    GENESIS_CERTIFICATE,
    Confirmation,
    Message,
    Phase,
    Proposal,
)


class HideCommit(Strategy):
    def outgoing(self, message: Message, to: tuple[int, ...]) -> None:
        round = self._round_ended_by(message)
        if round is None:
            self.send(message, to)
            return
        count = min(max(self.replica.config.committee.f, 1), len(self.honest))
        shown = sorted(self.random.sample(self.honest, count))
        self.send(message, (self.me, *shown))
        # Help the rest to time out of that round, so that they take the fallback.
        timeout = self.replica.context.signer.timeout(round, GENESIS_CERTIFICATE)
        self.send(timeout, (i for i in to if i != self.me and i not in shown))

    def _round_ended_by(self, message: Message) -> int | None:
        if isinstance(message, Confirmation) and message.votes.phase == Phase.COMMIT:
            return message.round
        chained = self.replica.config.protocol.chained
        if chained and isinstance(message, Proposal) and message.block.timeouts is None:
            return message.round - 1 or None
        return None
