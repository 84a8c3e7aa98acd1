"""What the processes of the transport tests run. It imports little, so that they start quickly."""

import select

FLOOD_FRAME_BYTES = 500_000


def _receive(endpoint, timeout_s=None):
    select.select([endpoint.fileno()], [], [], timeout_s)
    return endpoint.receive()


def obey(endpoint, pipe):
    endpoint.open()
    while True:
        function, args = pipe.recv()
        pipe.send(function(endpoint, *args))


def echo(endpoint):
    endpoint.open()
    while True:
        for due_s, sender, frame in _receive(endpoint):
            endpoint.send(frame, [(sender, due_s)])


def flood(endpoint, life):
    """Each frame is one byte over and over, so that a torn one shows."""
    endpoint.open()
    while True:
        for byte in range(4):
            endpoint.send(bytes([byte]) * FLOOD_FRAME_BYTES, [(0, float(life))])
        _receive(endpoint, 0.002)


def send(endpoint, frames, arrivals):
    for frame in frames:
        endpoint.send(frame, arrivals)


def collect(endpoint, count):
    arrivals = []
    while len(arrivals) < count:
        arrivals += _receive(endpoint)
    return arrivals


def ping(endpoint, peer, frame):
    """Again and again: a transport may drop a frame while its queues are full."""
    while True:
        endpoint.send(frame, [(peer, 0.0)])
        if (0.0, peer, frame) in _receive(endpoint, 0.05):
            return True


def watch_flood(endpoint, life, count):
    while count > 0:
        for due_s, _, frame in _receive(endpoint):
            if frame != frame[:1] * FLOOD_FRAME_BYTES:
                return "torn"
            count -= due_s == life
    return "whole"
