"""The chain as a replica holds it: adds blocks, commits them, and reloads them after a crash."""

from replica.mempool import Mempool
from replica.messages import Block, Certificate, Confirmation
from replica.notes import Committed, Equivocated
from replica.step import Context
from replica.store.base import CommitHead, DropBlock
from replica.tree import BlockTree, Node


class Ledger:
    def __init__(self, context: Context, tree: BlockTree, mempool: Mempool) -> None:
        self._context = context
        self._tree = tree
        self._mempool = mempool
        self.head = context.store.commit_head()

    def reload(self) -> None:
        tree = self._tree
        for block in self._context.store.blocks():
            tree.add(block, tree.child(tree.nodes[block.certificate.digest], block))
            if block.height <= self.head.height:
                tree.commit(block.digest)
                self._mempool.commit(block, replayed=True)

    def add(self, block: Block, node: Node) -> None:
        if self._tree.rivals(block):
            self._context.note(Equivocated(block.author, "proposal", block.round))
        self._tree.add(block, node)
        self._context.write(block)

    def commit(self, height: int, tip: Certificate, proof: Certificate | Confirmation) -> None:
        """Commit up to `height` on the way to the block that `tip` certifies."""
        context, path = self._context, self._tree.path(tip.digest)
        certificates = [block.certificate for block in path[1:]] + [tip]
        for block, certificate in zip(path, certificates, strict=True):
            if block.height <= height:
                self.head = CommitHead(block.height, certificate, proof)
                self._mempool.commit(block)
                context.note(
                    Committed(
                        block.height,
                        block.round,
                        block.author,
                        block.elected_by,
                        block.proposed_at_us,
                        block.digest,
                        certificate.signers,
                        block.certificate.signers,
                        block.batches,
                    )
                )
        context.write(self.head)
        for abandoned in self._tree.commit(self.head.certificate.digest):
            context.write(DropBlock(abandoned.height, abandoned.digest))
