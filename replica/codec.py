"""Messages as MessagePack. Decoding checks every type and range, and copies no payload."""

import msgspec

from replica.errors import Refusal
from replica.messages import Batch, BatchReply, Message

encode = msgspec.msgpack.Encoder().encode
_decoder: msgspec.msgpack.Decoder[Message] = msgspec.msgpack.Decoder(Message)


def decode(frame: bytes) -> Message:
    try:
        return _decoder.decode(frame)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        raise Refusal("malformed") from None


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
