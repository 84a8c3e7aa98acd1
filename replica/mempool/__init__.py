"""Batches of transactions: holding them, choosing them for a block, and receipts for them.

Transactions do not travel in blocks. A batch's way to the chain is this:

1. A replica seals its client's transactions into a signed batch, stores it, and sends it to all.
   It is the batch's *author*, and numbers its batches 0, 1, 2... (`holding.py`).
2. A leader lists references to batches in its block, each author's in order (`listing.py`). So n
   counters are enough to refuse a repeat, and an abandoned block loses nothing. An author with
   far more waiting than the others is held back (`backlogs.py`).
3. A replica votes for the block only if each batch is *available*: it holds the batch itself, or
   knows that an honest replica does. Otherwise a block could commit whose contents nobody has.
4. After the commit the batch stays in the store for others to fetch, until newer ones push it out
   of the *payload window*, the latest committed batches up to a fixed size (`payload_window.py`).

A voter that lacks a batch fetches it from the leader, as `replica.sync` describes. That is slow,
and a faulty author could force it in every round by sending its batches to the leader alone. So the
voter also *suspects* the author for a while, and tells everyone (`suspicions.py`). All replicas
then send *receipts* that say which of that author's batches they hold, and leaders list only those
that a quorum holds (`receipts.py`). A false suspicion costs an honest author the wait for the
receipts, and seldom more. An author whose batches keep coming just before the fetch is suspected
too (`lateness.py`).

This package may import `blocks` and the parts below it, but not `sync` or `consensus`.
"""
