"""HotStuff as a state machine with no clock, no threads and no sockets.

The names that users need are exported by `testbed`.
"""

__all__: list[str] = []
