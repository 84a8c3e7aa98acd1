"""Finds a cheap bench: a set of replicas to leave out, such that the rest are still a quorum.

This is the arithmetic behind Referee's rule 4. It reads no chain, and makes no rule. It is given
the times between blocks, a price for benching each replica, and *demands*: sets of replicas, of
each of which the bench should hold one. `scales.py` says what a bench costs.

To meet the demands is the hitting-set problem, which is NP-hard. So only a small committee has
every bench weighed (`exhaustive.py`). In a large one they are grown step by step (`greedy.py`).
"""
