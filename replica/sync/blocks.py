"""Fetches missing blocks, oldest first, so that each bounded reply can be checked by itself.

It never waits long for peers that could all be faulty. Otherwise a leader could show its block to a
bare quorum, and the next leader's round would time out while it waited for that block
(`test_hidden_blocks_cost_no_more_than_crashes`). A block's *endorsers* are the signers of its QC.
"""

from collections.abc import Iterable, Iterator

from replica.blocks.tree import BlockTree
from replica.step import Context
from replica.sync.serving import MAX_BLOCKS
from replica.wire.failures import Refusal
from replica.wire.messages import BlockReply, BlockRequest, Certificate, Message, Proposal

_HEAD_START = 0.1  # of the timeout, for a sender, before the block's endorsers are asked too
_RETRY = 0.5  # of the timeout
_PROPOSALS_PARKED = 4  # of one sender, in consecutive rounds


class BlockSync:
    """Parks the messages that name a missing block, and asks peers for that block."""

    def __init__(self, context: Context, tree: BlockTree) -> None:
        self._context = context
        self._committee = context.config.committee
        self._tree = tree
        # The latest message of each kind from each sender that waits for a block. A leader of
        # several rounds in a row has several proposals here, or its voters would have to fetch them
        # (`test_a_leaders_next_proposal_does_not_displace_its_parked_one`).
        self._parked: dict[tuple[int, type, int], tuple[Certificate, Message]] = {}
        self._awaited: dict[int, tuple[Certificate, int]] = {}  # by peer: target, above height
        self._asked: set[int] = set()  # the peers that were ever asked, and so may reply
        self._last_endorser = context.me

    def park(self, message: Message, sender: int, missing: Certificate) -> None:
        """Keep `message` until the block that `missing` certifies has come, and ask for it.

        The sender is asked, unless more peers than can be faulty have been asked already. A leader
        is asked for each proposal in any case, since only that request is served as a repair. So
        its round costs a voter only one more round trip
        (`test_a_leader_is_asked_at_once_whoever_else_owes_a_reply`).
        """
        context, first = self._context, not self._parked
        place = message.round % _PROPOSALS_PARKED if isinstance(message, Proposal) else 0
        is_repeat = self._parked.get(key := (sender, type(message), place)) == (missing, message)
        self._parked[key] = (missing, message)
        if first:
            context.set_timer("blocks", context.now_s + _HEAD_START * context.config.timeout_s)
        if sender == context.me:  # it has counted votes for a block that it was not shown
            self._ask_endorsers(missing)
        elif isinstance(message, Proposal) and not is_repeat:
            self._ask(sender, missing)
        elif self._committee.tolerates(self._awaited):
            awaited = self._awaited.get(sender)
            if awaited is None or not self._tree.lacks(awaited[0]):
                self._ask(sender, missing)

    def unpark(self) -> Iterable[tuple[Message, int]]:
        """Take out the messages whose blocks have come, oldest first, each with its sender."""
        return self._ready() if self._parked else ()

    def _ready(self) -> Iterator[tuple[Message, int]]:
        while ready := [k for k, (c, _) in self._parked.items() if not self._tree.lacks(c)]:
            key = min(ready, key=lambda key: self._parked[key][0].round)
            yield self._parked.pop(key)[1], key[0]
        self._awaited = {i: a for i, a in self._awaited.items() if self._tree.lacks(a[0])}

    def _ask(self, peer: int, target: Certificate, above_height: int = 0) -> None:
        above_height = max(above_height, self._tree.head.link.height)
        self._awaited[peer] = (target, above_height)
        self._asked.add(peer)
        self._context.send(BlockRequest(target, above_height), (peer,))

    def _ask_endorsers(self, missing: Certificate) -> None:
        """Ask enough of the block's endorsers that one is honest, and other ones the next time.

        See `test_votes_for_an_unseen_block_ask_more_endorsers_than_can_be_faulty`.
        """
        n, start, chosen = self._committee.n, self._last_endorser, list[int]()
        for endorser in sorted(missing.signers, key=lambda i: (i - start - 1) % n):
            if endorser != self._context.me and self._committee.tolerates(chosen):
                chosen.append(endorser)
                self._last_endorser = endorser
                self._ask(endorser, missing)

    def ask_again(self) -> None:
        """Give up on the peers asked so far, and ask endorsers of the latest missing block."""
        if self._parked:
            context = self._context
            self._awaited.clear()
            self._ask_endorsers(max((c for c, _ in self._parked.values()), key=lambda c: c.round))
            context.set_timer("blocks", context.now_s + _RETRY * context.resend_s)

    def check(self, reply: BlockReply, sender: int) -> None:
        """Refuse a reply unless a quorum has certified every block in it.

        Otherwise a faulty peer could fill the store with blocks of its own making
        (`test_a_wrong_reply_stores_nothing_and_another_peer_is_asked`).
        """
        if sender not in self._asked:
            raise Refusal("not_asked_for")
        if not 0 < len(reply.blocks) <= MAX_BLOCKS:
            raise Refusal("malformed")
        certificates = [block.certificate for block in reply.blocks[1:]] + [reply.certificate]
        for block, certificate in zip(reply.blocks, certificates, strict=True):
            if (certificate.digest, certificate.round) != (block.digest, block.round):
                raise Refusal("not_asked_for")
        verifier = self._context.verifier
        verifier.evidence(reply.certificate)
        verifier.evidence(reply.decision)
        for block in reply.blocks:
            if block.digest not in self._tree.nodes and block.height > self._tree.head.link.height:
                verifier.block(block)

    def carry_on(self, reply: BlockReply, sender: int) -> None:
        """Ask the sender of a useful reply for the next stretch of the chain.

        Every peer that helps is asked, so the fastest sets the pace, and a faulty one cannot
        (`test_a_peer_that_drips_blocks_does_not_set_the_pace`).
        """
        tree, last = self._tree, reply.blocks[-1]
        known = last.digest in tree.nodes or last.height <= tree.head.link.height
        if not known or not (missing := [c for c, _ in self._parked.values() if tree.lacks(c)]):
            return
        # A reply may come after its request has been given up.
        target, above_height = self._awaited.get(sender) or (missing[0], 0)
        if last.height > above_height and tree.lacks(target):
            self._ask(sender, target, last.height)
