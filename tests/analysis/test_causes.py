"""A fault is injected, and the rounds that it spoils must name its victim and nobody else."""

from dataclasses import asdict
from itertools import pairwise
from random import Random

import pytest
from helpers import read_csv, simulate

import testbed
from testbed.analysis.rounds import loss_by_cause, loss_by_replica

QUICK = {"n": 4, "policy": "rr", "rate": 40, "delay": "20ms", "timeout": "300ms", "duration": 4}


class Hoarder(testbed.Strategy):
    """Lists its own batches in its blocks, and gives them to nobody."""

    def outgoing(self, message, to):
        if not isinstance(message, testbed.Batch | testbed.BatchReply | testbed.BatchOffer):
            self.send(message, to)


class Abstainer(testbed.Strategy):
    def outgoing(self, message, to):
        if not isinstance(message, testbed.Vote):
            self.send(message, to)


# For each kind: its options, where V is the victim, and the word that its causes must hold.
FAULTS = {
    "crash": ({"fault": ["T crash V"]}, "dead"),
    "wipe": ({"fault": ["T wipe V", "3s restart V"]}, "dead"),
    "flaky": ({"fault": ["T flaky V 500ms 1s"]}, "dead"),
    "pause": ({"fault": ["T pause V", "3s resume V"]}, "paused"),
    "partition": ({"fault": ["T partition V", "3s heal"]}, "cut_off"),
    "cut outward": ({"fault": ["T cut V>OTHERS"]}, "cut_off"),
    "cut inward": ({"fault": ["T cut OTHERS>V"]}, "cut_off"),
    "slow": ({"fault": ["T slow V 400ms"]}, "slow"),
    "throttle": ({"fault": ["T throttle V 1000x"], "cpu": "sign=200us,verify=200us"}, "slow"),
    "skew": ({"fault": ["T skew V +5s"]}, "skewed"),
    "silent": ({"byzantine": ["V:silent"]}, "byzantine"),
    "late": ({"byzantine": ["V:late:by=1"]}, "byzantine"),
    "fork": ({"byzantine": ["V:fork"]}, ("byzantine", "forked")),
    "equivocate": ({"byzantine": ["V:equivocate"], "n": 7}, "byzantine"),
    "hide-commit": ({"byzantine": ["V:hide-commit"], "policy": "carousel"}, ("byz", "disputed")),
    "hoard": ({"byzantine": Hoarder}, ("missing_batches", "byzantine")),
}


def injected(kind, protocol):
    """A run with one fault, whose victim and time follow from a seed."""
    draw = Random(f"{kind} {protocol}")
    options = QUICK | FAULTS[kind][0] | {"protocol": protocol, "seed": draw.randrange(1000)}
    victim = draw.randrange(options["n"])
    others = ",".join(str(i) for i in range(options["n"]) if i != victim)
    for name in options.keys() & {"fault", "byzantine"}:
        if options[name] is Hoarder:
            options[name] = {victim: Hoarder}
            continue
        texts = [text.replace("OTHERS", others).replace("V", str(victim)) for text in options[name]]
        options[name] = [text.replace("T", f"{draw.uniform(0.3, 1):.3f}s") for text in texts]
    return simulate(**options), victim


def troubled(run):
    return [row for row in run.rounds if row.cause]


def findings(run):
    return {(row.cause, row.culprit) for row in troubled(run)}


def test_skipped_rounds_name_the_replica_that_a_fault_hit_and_no_other(protocol):
    skipped = named = 0
    for kind, (_, causes) in FAULTS.items():
        run, victim = injected(kind, protocol)
        assert {row.culprit for row in run.rounds} <= {(), (victim,)}, kind
        rows = [row for row in run.rounds if row.outcome == "skipped"]
        assert len(rows) == run.summary.rounds.skipped
        if (kind, protocol) != ("fork", "basic"):  # where there is no block to abandon
            assert any(row.culprit and row.cause.startswith(causes) for row in run.rounds), kind
        skipped += len(rows)
        named += sum(row.culprit == (victim,) for row in rows)
    assert skipped > 40
    assert named >= 0.95 * skipped


def test_the_collector_is_blamed_and_not_the_leader_whose_votes_it_lost():
    run = simulate(**QUICK, fault=["1s crash 2"])
    assert {(row.leader, row.collector, row.cause, row.culprit) for row in troubled(run)} == {
        (1, 2, "dead_collector", (2,)),
        (2, None, "dead_leader", (2,)),
    }


def test_a_run_with_no_fault_blames_nothing(protocol):
    run = simulate(n=7, protocol=protocol, rate=100, jitter="20ms", duration=5)
    assert not troubled(run)
    assert {row.outcome for row in run.rounds[:-4]} == {"committed"}


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"loss": "20%"}, "loss"), ({"timeout": "30ms", "idle_wait": "5ms"}, "short_timeout")],
)
def test_a_bad_network_is_not_laid_to_a_bystander(protocol, options, cause):
    """Replica 1 has a harmless fault, and replica 2 is Byzantine but leads and votes well."""
    bystanders = {"fault": ["0s slow 1 1ms"], "byzantine": ["2:garbage"], "duration": 3}
    run = simulate(**QUICK | options | bystanders, protocol=protocol)
    assert (cause, ()) in findings(run)
    assert {row.culprit for row in run.rounds} == {()}


def test_an_overload_is_not_laid_to_a_byzantine_bystander(protocol):
    options = {"rate": 300, "bandwidth": "900kbit", "timeout": "1s", "duration": 10}
    run = simulate(**QUICK | options, protocol=protocol, byzantine=["2:late:by=0"])
    assert troubled(run)
    assert {row.culprit for row in run.rounds} == {()}


@pytest.mark.parametrize("fault", ["1s crash 3", "1s slow 3 200ms"])
def test_a_byzantine_replica_that_behaves_is_not_blamed_for_anothers_fault(protocol, fault):
    run = simulate(**QUICK, protocol=protocol, byzantine=["1:garbage"], fault=[fault])
    assert {row.culprit for row in troubled(run)} == {(3,)}


def test_a_late_leader_makes_its_own_round_slow(protocol):
    run = simulate(**QUICK | {"timeout": "1s"}, protocol=protocol, byzantine=["1:late:by=0.5"])
    assert {(row.leader, row.cause) for row in troubled(run)} == {(1, "byzantine_leader")}
    assert [row.lost_s for row in troubled(run)][:2] == pytest.approx([0.5] * 2, abs=0.1)


@pytest.mark.parametrize(
    ("options", "finding"),
    [
        ({"fault": ["1s crash 0", "1s pause 3"]}, ("no_quorum", (0, 3))),
        ({"fault": ["1s partition 0,1"]}, ("no_quorum", ())),
        ({"n": 7, "fault": ["1s partition 0,1,2"]}, ("no_quorum", (0, 1, 2))),
        ({"fault": ["1s cut 2>3"]}, ("cut_link", (2, 3))),
        ({"fault": ["1s skew 1,2 -5s"]}, ("skewed_clock", (1, 2))),
        ({"fault": ["1s crash 0"], "byzantine": {2: Abstainer}}, ("missing_votes", (0, 2))),
        ({"script": ["5 mute 1"]}, ("script", ())),
    ],
)
def test_causes_that_are_no_one_replicas(options, finding):
    assert finding in findings(simulate(**QUICK | options))


@pytest.mark.parametrize(
    ("options", "back_s", "cause"),
    [({"bandwidth": "500kbit"}, 2.48, "lagging_leader"), ({"n": 7}, 2.05, "lagging_collector")],
)
def test_a_replica_that_is_back_is_blamed_until_it_has_caught_up(options, back_s, cause):
    """The collector does vote in the end, long after the others."""
    run = simulate(**QUICK | options, fault=["0.2s crash 2", f"{back_s}s restart 2"])
    assert {(row.cause, row.culprit) for row in troubled(run) if row.began_s > back_s} == {
        (cause, (2,))
    }


def test_the_rounds_fill_the_run_and_both_breakdowns_add_up():
    run = simulate(**QUICK | {"n": 7}, fault=["1s crash 1,4", "2s pause 2", "3s resume 2"])
    rows = run.rounds
    assert [row.round for row in rows] == list(range(1, len(rows) + 1))
    assert all(a.began_s <= a.ended_s == b.began_s for a, b in pairwise(rows))
    assert (rows[0].began_s, rows[-1].ended_s) == (0, 4)
    for losses in (loss_by_cause(rows), loss_by_replica(rows)):
        total_s = sum(loss.lost_s for loss in losses.values())
        assert total_s == pytest.approx(sum(row.lost_s for row in rows))


def as_cell(value):
    if isinstance(value, tuple):
        return " ".join(map(str, value))
    return "" if value is None else f"{value:.6f}" if isinstance(value, float) else str(value)


def test_both_engines_write_the_rows_that_a_loaded_run_gives(engine, tmp_path, no_figures):
    options = QUICK | {"engine": engine, "timeout": "500ms", "duration": 3, "fault": ["0s crash 2"]}
    run = simulate(tmp_path, **options)
    assert testbed.load(tmp_path).rounds == run.rounds
    saved = read_csv(tmp_path / "rounds.csv")
    assert saved == [{name: as_cell(cell) for name, cell in asdict(r).items()} for r in run.rounds]
    assert {(row["leader"], row["cause"], row["culprit"]) for row in saved} >= {
        ("1", "dead_collector", "2"),
        ("2", "dead_leader", "2"),
    }
    assert {row["culprit"] for row in saved} == {"", "2"}


def test_a_distant_leader_loses_no_time_where_nothing_is_wrong():
    """Replicas 0 and 1 are near each other, and a quorum. Replica 2 takes three times as long."""
    options = {"stake": "40,30,20,10", "policy": "rr", "protocol": "basic", "rate": 50}
    run = simulate(**options, duration=14, fault=["2s crash 3"])
    assert findings(run) == {("dead_leader", (3,))}


@pytest.mark.parametrize(("sides", "culprit"), [("0,1,2|3,4,5", ()), ("0,1,2,3|4,5", (4, 5, 6))])
def test_a_split_with_no_quorum_is_laid_only_to_those_outside_one_largest_side(sides, culprit):
    run = simulate(**QUICK | {"n": 7, "duration": 3}, fault=[f"1s partition {sides}", "2s heal"])
    assert {row.culprit for row in run.rounds if row.cause == "no_quorum"} == {culprit}


def test_a_burst_that_the_links_cannot_carry_is_not_called_a_short_timeout():
    options = {"bandwidth": "2Mbit", "fault": ["1s rate 3k", "2s rate 0"]}
    causes = {cause for cause, _ in findings(simulate(**QUICK | options))}
    assert "overload" in causes
    assert "short_timeout" not in causes


class AfterZeroComesOne(testbed.Policy):
    def leader(self, round, chain):
        return 0 if round == 5 else 1 if chain.head.author == 0 else 2


class LateCertificate(testbed.Strategy):
    """Certifies its block in secret, and shows that to 1 just after the next round has begun."""

    def __init__(self):
        self.votes = []

    def incoming(self, message, sender):
        if isinstance(message, testbed.Vote) and message.round == 5:
            self.votes.append(message)
        else:
            self.deliver(message, sender)

    def outgoing(self, message, to):
        if isinstance(message, testbed.Timeout) and message.round == 5:
            self.later(0.01, self.send, self.certify(self.votes), (1,))
        if not isinstance(message, testbed.Vote):
            self.send(message, (0, 1, 3) if isinstance(message, testbed.Proposal) else to)
        elif message.round == 5:
            self.votes.append(message)


def test_a_leader_that_is_elected_after_the_round_began_disputes_it():
    options = QUICK | {"policy": AfterZeroComesOne, "votes": "all", "idle_wait": 0}
    run = simulate(byzantine={0: LateCertificate}, **options)
    split = next(each for each in run.rounds if each.round == 6)
    assert (split.outcome, split.cause, split.culprit) == ("skipped", "disputed_leader", (0,))
