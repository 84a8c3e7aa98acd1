"""Fetching the blocks and batches that a replica has missed, and serving those that others have.

What happens when a replica lacks a batch? That depends on how it finds out (`batches.py`).
`replica.mempool` defines receipts, suspicions and the payload window.

- **A proposal lists it.** The vote waits. If receipts show that an honest replica holds the batch,
  the replica votes without it. Otherwise it gives the batch a tenth of the timeout to arrive, asks
  the leader for all that is missing in one request, and votes when that has come. It also suspects
  the batch's author, so that later leaders wait for receipts. If the leader does not answer, this
  replica does not vote, and the round goes on or times out without it.
- **A committed block lists it.** The commit does not wait. The replica asks the author, and then
  one peer after another, until it has the batch or the batch has left the payload window.
- **Its author offers it**, because it has long gone uncommitted. The replica asks the author.

When a replica lacks a *block* that a certificate names, it parks the message that carried the
certificate, fetches the chain up to that block, and then handles the message again (`blocks.py`).

Every replica answers such requests (`serving.py`), at a pace that leaves half of its uplink for
its own messages (`outbox.py`).

This package may import `mempool` and the parts below it, but not `consensus`.
"""

from collections.abc import Callable
from typing import Any

from replica.blocks.tree import BlockTree
from replica.mempool.holding import Mempool
from replica.mempool.receipts import Receipts
from replica.step import Context, Timer
from replica.sync.batches import BatchSync
from replica.sync.blocks import BlockSync
from replica.sync.serving import Server
from replica.wire.messages import Batch, BatchOffer, BatchReceipt, BatchReply, BatchRequest


class Sync:
    """Builds the parts, and names the timers and messages that they handle by themselves."""

    def __init__(self, context: Context, tree: BlockTree, mempool: Mempool) -> None:
        self.blocks = BlockSync(context, tree)
        self.receipts = Receipts(context, mempool)
        self.batches = BatchSync(context, mempool, self.receipts)
        self.server = Server(context, tree)
        self.timers: dict[Timer, Callable[[], None]] = {
            "blocks": self.blocks.ask_again,
            "batches": self.batches.ask,
            "offer": mempool.offer,
            "receipts": self.receipts.announce,
            "serve_blocks": self.server.outbox.send_due,
            "serve_batches": self.server.outbox.send_due,
            "serve_repairs": self.server.outbox.send_due,
        }
        self.handlers: dict[type, Callable[[Any, int], None]] = {
            Batch: self.batches.on_batch,
            BatchOffer: self.batches.on_offer,
            BatchRequest: self.server.on_batch_request,
            BatchReply: self.batches.on_reply,
            BatchReceipt: self.batches.on_receipt,
        }
