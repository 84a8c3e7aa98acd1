"""One suite for the simulation and for real processes, on each transport."""

from functools import partial

import pytest
from helpers import EXAMPLES, PATIENCE_S, grow

from testbed import BadInput, Policy, RunFailed, Strategy

BACK_ENDS = {
    "sim": {"engine": "sim"},
    "shm": {"engine": "processes"},
    "queue": {"engine": "processes", "transport": "queue"},
}
QUICK = {"n": 4, "delay": "2ms", "timeout": "200ms", "idle_wait": "10ms"}


@pytest.fixture(params=BACK_ENDS)
def start(request, make_cluster):
    return partial(make_cluster, **BACK_ENDS[request.param], **QUICK)


def everywhere(cluster, transactions):
    cluster.run_until(
        lambda: all(set(transactions) <= set(cluster.transactions(i)) for i in range(4)), PATIENCE_S
    )
    return [cluster.transactions(i) for i in range(4)]


def test_all_commit_the_same_transactions_once_in_one_order(start, protocol):
    cluster = start(protocol=protocol)
    transactions = [b"transaction %d" % i for i in range(12)] + [bytes(400_000)]
    for index, transaction in enumerate(transactions):
        cluster.submit(transaction, to=index % 4)
    first, *rest = everywhere(cluster, transactions)
    assert sorted(first) == sorted(transactions)
    assert rest == [first] * 3


def test_a_replica_that_was_killed_cut_off_or_paused_catches_up(start):
    cluster = start()
    transactions = []
    for away, back in (("crash 3", "restart 3"), ("partition 3", "heal"), ("pause 3", "resume 3")):
        grow(cluster, 2)
        cluster.fault(away)
        transactions.append(away.encode())
        cluster.submit(transactions[-1])
        grow(cluster, 20, among=[0, 1, 2])
        assert cluster.height(3) < cluster.height(0) - 10
        assert transactions[-1] not in cluster.transactions(3)
        cluster.fault(back)
        assert everywhere(cluster, transactions) == [transactions] * 4


def test_the_transaction_counts_add_up_through_a_crash(start):
    cluster = start(rate=1000)
    grow(cluster, 10)
    cluster.crash(3)
    grow(cluster, 10, among=[0, 1, 2])
    cluster.restart(3)
    grow(cluster, 20)
    counts = cluster.summary().transactions
    assert min(counts.pending, counts.lost) >= 0 == counts.rejected
    assert counts.offered == counts.committed + counts.pending + counts.lost
    assert counts.offered <= 1000 * cluster.now + 1


def test_classes_defined_in_a_test_reach_the_replicas(start):
    class Evens(Policy):
        def leader(self, round, chain):
            return round % 2 * 2

    class Noisy(Strategy):
        def outgoing(self, message, to):
            self.send(b"noise", self.honest)

    cluster = start(policy=Evens, byzantine={3: Noisy})
    cluster.run_until(lambda: cluster.height(0) > 5 and cluster.summary().refused, PATIENCE_S)
    assert {block.author for block in cluster.chain(0)} <= {0, 2}
    assert set(cluster.summary().refused) == {"malformed"}


def test_a_policy_file_works_under_the_other_options(make_cluster, engine):
    others = {"verify": "shared", "fsync": True, "bandwidth": "100Mbit", "jitter": "1ms"}
    policy = f"{EXAMPLES}/longest_wait.py:LongestWait"
    cluster = make_cluster(engine=engine, policy=policy, **others, **QUICK)
    cluster.run_until(
        lambda: any(block.elected_by == "reputation" for block in cluster.chain(0)), PATIENCE_S
    )


def test_forgeries_are_refused_under_shared_checks(make_cluster):
    cluster = make_cluster(engine="processes", verify="shared", byzantine="3:garbage", **QUICK)
    cluster.run_until(lambda: cluster.summary().refused.get("bad_signature", 0) > 10, PATIENCE_S)


def test_a_policy_that_raises_stops_the_run_and_is_pointed_at(make_cluster, engine):
    class Flawed(Policy):
        def leader(self, round, chain):
            return 0 if round < 3 else 1 // 0

    where = r"replica \d stopped: policy Flawed.*ZeroDivisionError at .*test_both_engines.py, line"
    with pytest.raises(RunFailed, match=where):
        grow(make_cluster(engine=engine, policy=Flawed, **QUICK), 5)


def test_only_a_simulation_can_drop_chosen_messages(make_cluster):
    with pytest.raises(BadInput, match="only the sim engine"):
        make_cluster(engine="processes", n=1).drop(bool)
