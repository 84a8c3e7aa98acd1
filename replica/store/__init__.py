"""What a replica keeps across a crash, in LMDB or in memory."""
