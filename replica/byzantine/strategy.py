"""What a Byzantine strategy is: a wrapper round an honest replica that sees all of its traffic."""

from collections.abc import Callable, Iterable
from random import Random
from typing import ParamSpec

from replica.committee import Committee
from replica.errors import PluginError
from replica.messages import Message
from replica.rounds import Replica

P = ParamSpec("P")


class Strategy:
    """Override `outgoing`, `incoming` or `wake`. Options are the constructor's arguments.

    The replica's messages to itself pass through here too.
    """

    replica: Replica
    me: int
    allies: tuple[int, ...]
    """The Byzantine replicas, this one included."""
    honest: tuple[int, ...]
    random: Random
    """Seeded, so that a simulated attack can be replayed."""

    def outgoing(self, message: Message, to: tuple[int, ...]) -> None:
        """The honest replica wants to send `message`."""
        self.send(message, to)

    def incoming(self, message: Message, sender: int) -> None:
        """`message` has arrived, and has not been verified."""
        self.deliver(message, sender)

    def wake(self) -> None:
        """The time given to `wake_after` has passed."""

    def check(self, committee: Committee) -> None:
        """Raise `ValueError` if the options do not suit the committee."""

    def send(self, message: Message | bytes, to: Iterable[int]) -> None:
        """Put a message, or raw bytes, on the network."""
        to = tuple(to)
        if not isinstance(message, Message | bytes):
            raise TypeError(f"cannot send {message!r}: it is neither a message nor bytes")
        if not set(to) <= set(self.replica.config.committee.everyone):
            raise ValueError(f"cannot send to {to}: there is no such replica")
        self.replica.context.transmit(message, to)

    def deliver(self, message: Message, sender: int) -> None:
        """Hand a message to the honest replica inside."""
        self.replica.receive(message, sender)

    def wake_after(self, delay_s: float) -> None:
        context = self.replica.context
        context.set_timer("strategy", context.now_s + delay_s)

    def wrap(self, replica: Replica, allies: Iterable[int]) -> None:
        self.replica, self.me, self.allies = replica, replica.context.me, tuple(sorted(allies))
        self.honest = tuple(i for i in replica.config.committee.everyone if i not in self.allies)
        self.random = Random(f"strategy {replica.config.seed} {self.me}")
        replica.context.send = self._blamed(self.outgoing)
        replica.incoming = self._blamed(self.incoming)
        replica.timers["strategy"] = self._blamed(self.wake)

    def _blamed(self, hook: Callable[P, None]) -> Callable[P, None]:
        def call(*args: P.args, **kwargs: P.kwargs) -> None:
            try:
                hook(*args, **kwargs)
            except PluginError:
                raise
            except (Exception, SystemExit) as error:
                culprit = f"strategy {type(self).__name__}"
                raise PluginError.raised_by(culprit, error, hook.__code__.co_filename) from error

        return call
