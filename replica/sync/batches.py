"""Fetches missing batches, with one bounded request at a time to each peer."""

from collections.abc import Iterable
from dataclasses import dataclass

from replica.errors import Refusal
from replica.mempool import MAX_REFS, Mempool
from replica.messages import Batch, BatchOffer, BatchRef, BatchReply, BatchRequest
from replica.step import Context

REPLY_BYTES = 1_000_000  # or one batch, if that is larger
_GRACE = 0.1  # of the timeout: a batch that a block overtook is usually on its way


@dataclass(slots=True)
class _Want:
    peer: int
    ask_at_s: float
    offered: bool = False  # only its author has named it, so nobody else is asked


def _one_reply(refs: Iterable[BatchRef]) -> tuple[BatchRef, ...]:
    chosen: list[BatchRef] = []
    size_bytes = 0
    for ref in refs:
        size_bytes += ref.size_bytes
        if chosen and (size_bytes > REPLY_BYTES or len(chosen) == MAX_REFS):
            break
        chosen.append(ref)
    return tuple(chosen)


class BatchSync:
    def __init__(self, context: Context, mempool: Mempool) -> None:
        self._context = context
        self._mempool = mempool
        self._for_vote: dict[BatchRef, _Want] = {}  # these go first
        self._later: dict[BatchRef, _Want] = {}
        self._asked: dict[int, tuple[tuple[BatchRef, ...], float]] = {}  # peer: refs, deadline

    def _want(self, peer: int, *, offered: bool = False) -> _Want:
        context = self._context
        peer = context.peer_after(peer) if peer == context.me else peer
        return _Want(peer, context.now_s + _GRACE * context.timeout_s, offered)

    def fetch_for_vote(self, refs: Iterable[BatchRef], proposer: int) -> None:
        self._for_vote = {ref: self._want(proposer) for ref in refs}
        self.ask()

    def fetch_owed(self) -> None:
        """Ask each batch's author first, which spreads the work over all peers."""
        known = self._later
        new = [ref for ref in self._mempool.owed if ref not in known or known[ref].offered]
        if new:
            known.update((ref, self._want(ref.author)) for ref in new)
            self.ask()

    def on_offer(self, offer: BatchOffer, sender: int) -> None:
        if len(offer.refs) > MAX_REFS or any(ref.author != sender for ref in offer.refs):
            raise Refusal("malformed")
        # An offer replaces the sender's last one, which bounds what it can make us remember.
        self._later = {
            ref: want
            for ref, want in self._later.items()
            if not (want.offered and ref.author == sender)
        }
        for ref in offer.refs:
            if self._is_missing(ref) and self._mempool.has_room_for(ref):
                self._later.setdefault(ref, self._want(sender, offered=True))
        self.ask()

    def on_request(self, request: BatchRequest, sender: int) -> None:
        held = _one_reply(ref for ref in request.refs if ref in self._mempool.held)
        batches = tuple(filter(None, map(self._context.store.batch, held)))
        self._context.send(BatchReply(batches), (sender,))

    def on_reply(self, reply: BatchReply, sender: int) -> None:
        try:
            for batch in reply.batches:
                self.on_batch(batch)
        finally:
            self._close_request(sender)
            self.ask()

    def on_batch(self, batch: Batch, sender: int | None = None) -> None:
        if sender is not None and sender != batch.author:
            raise Refusal("replayed")
        ref = batch.ref
        self._mempool.add(batch, wanted=ref in self._for_vote or ref in self._mempool.owed)

    def _is_missing(self, ref: BatchRef) -> bool:
        mempool = self._mempool
        return ref not in mempool.held and (ref in mempool.owed or not mempool.is_settled(ref))

    def _close_request(self, peer: int) -> None:
        """Whatever `peer` did not deliver is asked of the next one."""
        refs, _ = self._asked.pop(peer, ((), 0))
        for wants in (self._for_vote, self._later):
            for ref in refs:
                if ref in wants and wants[ref].peer == peer:
                    if wants[ref].offered:
                        del wants[ref]
                    else:
                        wants[ref] = self._want(self._context.peer_after(peer))

    def ask(self) -> None:
        context = self._context
        for peer, (_, deadline_s) in list(self._asked.items()):
            if deadline_s <= context.now_s:
                self._close_request(peer)
        self._for_vote = {ref: w for ref, w in self._for_vote.items() if self._is_missing(ref)}
        self._later = {ref: w for ref, w in self._later.items() if self._is_missing(ref)}
        due: dict[int, list[BatchRef]] = {}
        wake_s = []
        for ref, want in (self._for_vote | self._later | self._for_vote).items():
            if want.ask_at_s > context.now_s:
                wake_s.append(want.ask_at_s)
            elif want.peer not in self._asked:
                due.setdefault(want.peer, []).append(ref)
        for peer, refs in due.items():
            request = BatchRequest(_one_reply(refs))
            self._asked[peer] = (request.refs, context.now_s + context.timeout_s)
            context.send(request, (peer,))
        wake_s += [deadline_s for _, deadline_s in self._asked.values()]
        if wake_s:
            context.set_timer("batches", min(wake_s))
