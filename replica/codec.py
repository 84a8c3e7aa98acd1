"""Messages as MessagePack. Decoding checks every type and range, and copies no payload."""

import msgspec

from replica.errors import Refusal
from replica.messages import Batch, BatchReply, Message

_encode = msgspec.msgpack.Encoder().encode
_decoder: msgspec.msgpack.Decoder[Message] = msgspec.msgpack.Decoder(Message)


def encode(message: Message) -> bytes:
    """A batch keeps its frame, so that storing and sending it copy the payload no further."""
    if not isinstance(message, Batch):
        return _encode(message)
    frame: bytes = message.__dict__.get("frame") or _encode(message)
    message.__dict__["frame"] = frame
    return frame


def decode(frame: bytes) -> Message:
    try:
        message = _decoder.decode(frame)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        raise Refusal("malformed") from None
    if isinstance(message, Batch):
        message.__dict__["frame"] = frame
    return message


def wire_bytes(message: Message | bytes) -> int:
    """The size of a message on a link, with payloads that are only modelled."""
    if isinstance(message, bytes):
        return len(message)
    batches: tuple[Batch, ...] = ()
    if isinstance(message, Batch):
        batches = (message,)
    elif isinstance(message, BatchReply):
        batches = message.batches
    return len(encode(message)) + sum(b.ref.size_bytes for b in batches if not b.payload)
