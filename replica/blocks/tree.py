"""The commit head and the uncommitted blocks that descend from it."""

from dataclasses import dataclass

from replica.config import Config
from replica.leaders.chain import GENESIS, Link
from replica.wire.failures import Refusal
from replica.wire.messages import GENESIS_CERTIFICATE, MAX_BATCHES_IN_BLOCK, Block, Certificate


def link_of(block: Block, parent: Link) -> Link:
    """The block as a leader policy sees it."""
    signers, skipped = block.certificate.signers, block.skipped_leaders
    proposed_at_s = block.proposed_at_us / 1e6
    return Link(block.height, block.round, block.author, signers, skipped, parent, proposed_at_s)


@dataclass(frozen=True, slots=True, eq=False)
class Node:
    """What a replica needs to know of a block and its ancestors in order to check a child."""

    digest: bytes
    link: Link
    """The chain up to this block, as a leader policy sees it."""
    next_batches: tuple[int, ...]
    """For each author, the sequence number of its next batch on this chain."""
    payload_height: int
    """The height of the latest block with batches, up to this one."""
    proposed_at_us: int
    payload_bytes: int = 0
    """The size of this block's own batches."""

    @classmethod
    def genesis(cls, n: int) -> "Node":
        """The root of every chain, for a committee of `n`."""
        return cls(GENESIS_CERTIFICATE.digest, GENESIS, (0,) * n, 0, 0)

    def child(self, block: Block, block_bytes: int) -> "Node":
        """The node of `block`, which is refused unless it is a valid child of this one.

        The voting and commit rules compare rounds, so they hold only if rounds rise along a chain
        and a block names its parent's true round (`test_a_block_must_follow_on_from_its_parent`).
        """
        link, certificate = self.link, block.certificate
        payload_bytes = sum([ref.size_bytes for ref in block.batches])
        if (
            (certificate.digest, certificate.round) != (self.digest, link.round)
            or block.height != link.height + 1
            or block.round <= link.round
            or len(block.batches) > MAX_BATCHES_IN_BLOCK
            or payload_bytes > block_bytes
        ):
            raise Refusal("bad_block")
        # Each author's batches must come in order. Otherwise a leader could have a batch committed
        # twice (`test_a_block_cannot_repeat_or_skip_a_batch`).
        next_batches = list(self.next_batches)
        for ref in block.batches:
            if ref.author >= len(next_batches) or ref.sequence != next_batches[ref.author]:
                raise Refusal("bad_block")
            next_batches[ref.author] += 1
        return Node(
            block.digest,
            link_of(block, link),
            tuple(next_batches),
            block.height if block.batches else self.payload_height,
            block.proposed_at_us,
            payload_bytes,
        )


class BlockTree:
    """The blocks that may still commit. Its root, `head`, is the last one that did."""

    def __init__(self, config: Config) -> None:
        self._block_bytes = config.block_bytes
        self.head = Node.genesis(config.committee.n)
        self.nodes = {self.head.digest: self.head}
        """The head and the uncommitted blocks, by digest."""
        self.blocks: dict[bytes, Block] = {}
        """The uncommitted blocks by digest, with each parent before its children."""

    def lacks(self, certificate: Certificate) -> bool:
        """Whether the certified block must be fetched: it is unknown, and newer than the head."""
        return certificate.digest not in self.nodes and certificate.round > self.head.link.round

    def rivals(self, block: Block) -> int:
        """How many other blocks its author has made for its round."""
        count = 0
        for other in self.blocks.values():
            count += other.round == block.round and other.author == block.author
        return count

    def child(self, parent: Node, block: Block) -> Node:
        """The node of `block`, as `Node.child` makes it. The block is not added to the tree.

        The node is kept on the block. Simulated replicas share their blocks, so only the first of
        them has to work it out.
        """
        node: Node | None = block.__dict__.get("node")
        if node is None:
            node = block.__dict__["node"] = parent.child(block, self._block_bytes)
        return node

    def start_at(self, head: Node) -> None:
        """Root an empty tree at a block that was committed before a restart."""
        self.head, self.nodes = head, {head.digest: head}

    def add(self, block: Block, node: Node) -> None:
        """Add a block whose parent is in the tree."""
        self.nodes[block.digest] = node
        self.blocks[block.digest] = block

    def path(self, digest: bytes) -> list[Block]:
        """The uncommitted blocks up to `digest`, oldest first."""
        path = []
        while (block := self.blocks.get(digest)) is not None:
            path.append(block)
            digest = block.certificate.digest
        path.reverse()
        return path

    def commit(self, digest: bytes) -> list[Block]:
        """Make `digest` the head, and give back the blocks that can no longer commit."""
        self.head = self.nodes[digest]
        while digest in self.blocks:
            digest = self.blocks.pop(digest).certificate.digest
        # Parents come first, so one pass finds all the descendants of the new head.
        nodes, blocks, abandoned = {self.head.digest: self.head}, {}, []
        for child, block in self.blocks.items():
            if block.certificate.digest in nodes:
                nodes[child], blocks[child] = self.nodes[child], block
            else:
                abandoned.append(block)
        self.nodes, self.blocks = nodes, blocks
        return abandoned
