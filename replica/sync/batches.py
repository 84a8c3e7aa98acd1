"""Fetches missing batches: a proposal's from its leader, and the rest from peer after peer.

The tests named below are in tests/protocol.
"""

from collections import defaultdict, deque
from collections.abc import Iterable
from itertools import count
from typing import NamedTuple

from replica.mempool.holding import MAX_REFS, Mempool
from replica.mempool.lateness import Lateness
from replica.mempool.receipts import Receipts
from replica.step import Context
from replica.sync.serving import REPLY_BYTES, in_lots
from replica.wire.failures import Refusal
from replica.wire.messages import (
    Batch,
    BatchOffer,
    BatchReceipt,
    BatchRef,
    BatchReply,
    BatchRequest,
)

# The share of the timeout to wait before asking for a batch, which is usually still on its way.
_GRACE = 0.1
_HARMLESS_WAIT = 1 / 8  # of the round before: a vote may wait this long at no cost to the author
_BLAMELESS_TIMEOUTS = 10  # for this long after a restart, a missing batch raises no suspicion


class _Wanted(NamedTuple):
    """A batch that no vote waits for."""

    order: int  # in which the replica came to want it
    ask_at_s: float
    ref: BatchRef


class _Request(NamedTuple):
    """What a peer has been asked for. It gets no other such request until this one is settled."""

    wanted: list[_Wanted]
    deadline_s: float


class _Wait(NamedTuple):
    """A proposal's wait for the batches of some authors."""

    from_s: float  # until when it is free, or has been counted
    authors: set[int]


class BatchSync:
    """Fetches the batches that a proposal lists, that were committed, or that an author offers."""

    def __init__(self, context: Context, mempool: Mempool, receipts: Receipts) -> None:
        self._context = context
        self._mempool = mempool
        self._receipts = receipts
        self._blameless_until_s = 0.0
        config = context.config
        self._grace_s = _GRACE * config.timeout_s
        # What each leader's latest block lists, so that no leader's block displaces another's.
        self._for_vote: dict[int, dict[BatchRef, None]] = {}
        self._ask_leader_at_s: dict[int, float] = {}
        self._waits: dict[int, _Wait] = {}  # by leader, until it is asked
        self._lateness = Lateness(config.committee, allowance_s=self._grace_s)
        # On a narrow link, an honest batch reaches the last peer this long after the first.
        self._sending_s = config.usual_batch_bytes * config.committee.n / config.uplink_bytes_per_s
        # By the peer to ask next. A replica that catches up may lack a great many, so only the
        # head of a queue is ever read (`test_catching_up_takes_work_in_proportion_to_the_chain`).
        self._committed: dict[int, deque[_Wanted]] = defaultdict(deque)
        self._offered: dict[int, list[_Wanted]] = {}  # by author; nobody else is asked for these
        self._requests: dict[int, _Request] = {}  # by peer
        self._order = count()

    def start(self) -> None:
        """Take up the fetching that a crash has cut short.

        A replica that was down has missed batches through nobody's fault, so for a while it
        suspects no author (`test_a_replica_that_was_just_down_blames_nobody`).
        """
        now_s, timeout_s = self._context.now_s, self._context.config.timeout_s
        self._blameless_until_s = now_s + min(now_s, timeout_s) * _BLAMELESS_TIMEOUTS
        self.fetch_committed()

    @property
    def is_timing_batches(self) -> bool:
        """Whether it may matter just when a batch arrives."""
        return bool(self._waits)

    # Three reasons to want a batch

    def fetch_for_vote(self, listed: tuple[BatchRef, ...], leader: int, round_s: float) -> None:
        """Fetch what is missing of a proposal's batches. An honest leader holds them all.

        `round_s` is the time since the proposal before.
        """
        if leader != self._context.me:
            self._count_waits()
            self._for_vote[leader] = dict.fromkeys(listed)
            harmless_s = _HARMLESS_WAIT * round_s + self._sending_s
            self._note_wait(leader, self._context.now_s + harmless_s)
            self._ask_leader_at_s.setdefault(leader, self._context.now_s + self._grace_s)
            self.ask()

    def fetch_committed(self) -> None:
        """Fetch what new commits have left missing. Asking each author first spreads the work."""
        context = self._context
        if refs := self._mempool.take_newly_unfetched():
            for ref in refs:
                peer = context.peer_after(ref.author) if ref.author == context.me else ref.author
                self._committed[peer].append(self._want(ref))
            self.ask()

    def on_offer(self, offer: BatchOffer, sender: int) -> None:
        """Fetch what is missing of an author's uncommitted batches, as far as there is room.

        Otherwise a batch that was lost on the way would never commit unless its author led
        (`test_a_lost_batch_is_offered_again_when_its_author_never_leads`). An offer replaces the
        sender's last one, which bounds what a faulty author can make this replica remember.
        """
        if len(offer.refs) > MAX_REFS or any(ref.author != sender for ref in offer.refs):
            raise Refusal("malformed")
        mempool = self._mempool
        if not mempool.held.issuperset(offer.refs):
            self._offered[sender] = [
                self._want(ref)
                for ref in dict.fromkeys(offer.refs)
                if mempool.has_room_for(ref) and not mempool.has_rival(ref)
            ]
            self.ask()

    def _want(self, ref: BatchRef) -> _Wanted:
        return _Wanted(next(self._order), self._context.now_s + self._grace_s, ref)

    # Batches that arrive

    def on_batch(self, batch: Batch, sender: int) -> None:
        """Take a batch that its author sends unasked."""
        if sender != batch.author:
            raise Refusal("replayed")
        self._mempool.add(batch)
        self._count_waits()

    def on_reply(self, reply: BatchReply, sender: int) -> None:
        """Take a reply's batches. An empty reply says that the sender lacks the rest."""
        for_vote = self._for_vote.get(sender, ())
        self._count_waits()  # first too, since a bad batch cuts the rest short
        for batch in reply.batches:
            self._mempool.add(batch, wanted=batch.ref in for_vote)
        self._count_waits()
        if request := self._requests.get(sender):
            if not reply.batches:
                self._pass_over(sender)
            elif not any(self._is_missing(each.ref) for each in request.wanted):
                del self._requests[sender]
            self.ask()

    def on_receipt(self, receipt: BatchReceipt, sender: int) -> None:
        """Take a receipt, which can end a vote's wait just as a batch can."""
        self._receipts.on_receipt(receipt, sender)
        self._count_waits()

    def _count_waits(self) -> None:
        """Count the time for which proposals have lacked batches against the batches' authors.

        That counts even if the round has ended, or the faulty could end it with their own votes.
        """
        now_s = self._context.now_s
        for leader, (from_s, authors) in list(self._waits.items()):
            if now_s > from_s:
                late_s = now_s - from_s
                self._suspect([i for i in sorted(authors) if self._lateness.add(i, late_s, now_s)])
            self._note_wait(leader, max(from_s, now_s))

    def _note_wait(self, leader: int, from_s: float) -> None:
        listed = tuple(self._for_vote[leader])
        if lacking := self._receipts.unvouched(list(filter(self._is_missing, listed)), listed):
            self._waits[leader] = _Wait(from_s, {ref.author for ref in lacking})
        else:
            self._waits.pop(leader, None)

    def _suspect(self, authors: Iterable[int]) -> None:
        if self._context.now_s >= self._blameless_until_s:
            self._receipts.suspicions.suspect(authors)

    def _is_missing(self, ref: BatchRef) -> bool:
        mempool = self._mempool
        return ref not in mempool.held and (ref in mempool.unfetched or not mempool.is_settled(ref))

    # Asking

    def ask(self) -> None:
        """Send the requests that are due, and set the timer for the next."""
        context = self._context
        for leader, at_s in list(self._ask_leader_at_s.items()):
            if at_s <= context.now_s:
                del self._ask_leader_at_s[leader]
                self._waits.pop(leader, None)
                self._ask_leader(leader)
        for peer, request in list(self._requests.items()):
            if request.deadline_s <= context.now_s:
                self._pass_over(peer)
        wake_s = list(self._ask_leader_at_s.values())
        idle_peers = {*self._committed, *self._offered} - self._requests.keys()
        for first, peer in sorted((first, p) for p in idle_peers for first in self._firsts_of(p)):
            if first.ask_at_s > context.now_s:
                wake_s.append(first.ask_at_s)
            elif peer not in self._requests:
                self._ask_peer(peer)
        wake_s += [request.deadline_s for request in self._requests.values()]
        if wake_s:
            context.set_timer("batches", min(wake_s))

    def _ask_leader(self, leader: int) -> None:
        """Ask the leader for its block's missing batches, and suspect their authors.

        One request names them all, so the vote is late by one round trip
        (`test_a_vote_waits_for_the_batches_and_asks_the_leader_for_all_at_once`). It is sent even
        after the round has ended. Otherwise a faulty author would never be suspected as long as the
        others made a quorum, and could keep this replica from ever voting in time.
        """
        context, listed = self._context, tuple(self._for_vote[leader])
        missing = list(filter(self._is_missing, listed))
        if refs := self._receipts.to_fetch(missing, listed, leader):
            context.send(BatchRequest(refs), (leader,))
            self._suspect(ref.author for ref in refs)

    def _firsts_of(self, peer: int) -> list[_Wanted]:
        """The first committed and the first offered batch that `peer` must still be asked for."""
        queue, is_settled = self._committed[peer], self._mempool.is_settled
        while queue and not self._is_missing(queue[0].ref):
            queue.popleft()
        offered = self._offered[peer] = [
            each
            for each in self._offered.get(peer, ())
            if self._is_missing(each.ref) and not is_settled(each.ref)
        ]
        if not queue and not offered:
            del self._committed[peer], self._offered[peer]
        return [each[0] for each in (queue, offered) if each]

    def _ask_peer(self, peer: int) -> None:
        """Ask `peer` for as much of what is due as one reply may hold."""
        context, queue = self._context, self._committed[peer]
        committed, size_bytes = list[_Wanted](), 0
        while queue and len(committed) < MAX_REFS and size_bytes < REPLY_BYTES:
            if queue[0].ask_at_s > context.now_s:
                break
            if self._is_missing((first := queue.popleft()).ref):
                committed.append(first)
                size_bytes += first.ref.size_bytes
        due = committed + [each for each in self._offered[peer] if each.ask_at_s <= context.now_s]
        refs = next(in_lots((each.ref for each in due), REPLY_BYTES))
        queue.extendleft(reversed(committed[len(refs) :]))
        self._requests[peer] = _Request(due[: len(refs)], context.now_s + context.timeout_s)
        context.send(BatchRequest(refs), (peer,))

    def _pass_over(self, peer: int) -> None:
        """Give up on `peer`, and ask the next one for all that was wanted of it.

        So a peer that is down or faulty costs one wait, and not one for each request
        (`test_a_committed_batch_is_asked_of_peer_after_peer`).
        """
        ask_at_s, unfetched = self._context.now_s + self._grace_s, self._mempool.unfetched
        unanswered = [each for each in self._requests.pop(peer).wanted if each.ref in unfetched]
        self._offered.pop(peer, None)
        moved = self._committed.pop(peer, deque())
        moved.extendleft(each._replace(ask_at_s=ask_at_s) for each in reversed(unanswered))
        successor = self._context.peer_after(peer)
        queue = self._committed[successor]
        if len(moved) > len(queue):  # copy the shorter of the two
            moved.extendleft(reversed(queue))
            self._committed[successor] = moved
        else:
            queue.extend(moved)
