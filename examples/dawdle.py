from testbed import Proposal, Strategy


class Dawdle(Strategy):
    """Proposes as late as it dares."""

    def __init__(self, seconds: float = 0.3) -> None:
        self.seconds = seconds

    def outgoing(self, message, to):
        if isinstance(message, Proposal):
            self.held = (message, to)
            self.wake_after(self.seconds)
        else:
            self.send(message, to)

    def wake(self):
        self.send(*self.held)
