"""Referee: bench the replicas that best explain the failed and the slow rounds.

The chain never shows who is at fault, only that one of a few must be. So Referee keeps all the
evidence, and looks for one small set of replicas, the bench, that accounts for all of it. The
faulty replicas are always such a set, and any other set is soon contradicted.

1. The leader is drawn by stake from the pool: the replicas that are not left out.
2. The pool is always a quorum. So most of its stake is honest, whatever the evidence says.
3. Skipped rounds open a dispute among those who could have caused the first of them.
4. The bench settles every dispute, except first offences and one bad spell that is over.
   Of such benches, Referee takes one that leaves a quick pool and benches little stake.
5. A replica that has served its term is pardoned. Terms are in rounds, and grow for a repeat.
   While the pool is slow, the timings of the bench wear off, since they may be misleading.
6. The leader that seems to have failed is missing, and is left out, until it is seen again.
7. A skipped round also raises an alert, in which replicas that do not sign lose their turns.
   To make room for that, only a large gain in speed then benches a replica.
8. Attackers can choose who signs. So a replica that is ahead of its quota gains nothing by rule 7.
9. In a stall, everyone leads in turn.

docs/referee.md has the proofs. tests/protocol/test_referee.py has a test for each rule. Every rule
is in this file. `bench_search/` only finds the bench that rule 4 asks for.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import compress, islice
from operator import attrgetter
from typing import NamedTuple

from replica.leaders import reasons
from replica.leaders.bench_search.exhaustive import ExhaustiveScales
from replica.leaders.bench_search.greedy import GreedyScales
from replica.leaders.bench_search.scales import (
    ONE_GAP,
    Authors,
    Bench,
    Finding,
    Gaps,
    Scales,
    total,
    without,
)
from replica.leaders.chain import Chain, Link
from replica.leaders.policy import Choice, Policy
from replica.wire.committee import Committee

# Times n rounds. Each pardon moves a replica one up, as does a dispute. The longest must dwarf the
# timeouts that attackers cost after a pardon, even where a round takes a thousandth of one.
TERMS = (80, 320, 1280, 5120, 20480)
ALERT = 20  # times n rounds, for which a dispute is also new
REVIEW_EVERY = 2  # times n blocks
MOST_LOST_BEFORE_REVIEW = 1  # times n gaps of the usual length
KEPT_PERCENT = 80  # of the pool's timings at each review, so that they cover about 10n blocks
LEAST_WEIGHT = ONE_GAP // 16  # a timing that has faded below this is dropped
PRICE = 0.2  # times the root of the share benched: a tenth must save 6% of a round, a third 10%
ALERT_PRICE = 0.6  # 16% and 26%, since the room is then wanted for those who may be down
SAVING_TO_WIDEN = 1 / 20  # of the time that a round takes now; more would let attackers be later
SAVING_TO_SET_ASIDE = 1 / 4
SMALL_COMMITTEE = 13  # replicas at the most, which make no more than 4,096 benches
MOST_UNSETTLED = 5  # times n: disputes that wait for a later search
BLOCKS_TO_RANK_SILENCE = 4
MOST_BLOCKS_AHEAD = 5  # of a replica's quota; with fewer, luck would often put the honest past it


class Dispute(NamedTuple):
    """A skip: all who could have caused it, and the one that seems to have failed."""

    round: int
    failed_leader: int
    parties: frozenset[int]
    leader_was_missing: bool  # already, and it has not been seen since
    relapses: int  # how many disputes led up to it, each set aside before the next
    parent_author: int | None = None  # of the block before the skip

    @property
    def involved(self) -> frozenset[int]:
        """The parties, and the parent's author, who can slow them by hiding its block."""
        return self.parties if self.parent_author is None else self.parties | {self.parent_author}

    def held_against(self, bench: frozenset[int]) -> frozenset[int]:
        """The members of `bench` that settle it. The parent's author does only if no party does."""
        return bench & self.parties or bench & self.involved


class Standing(NamedTuple):
    """One replica's record on the bench."""

    served_rounds: int = 0
    pardons: int = 0
    pardoned_in_round: int = 0


class Basis(NamedTuple):
    """What an election goes by."""

    pool: frozenset[int]
    committed_round: int  # of the latest block to commit


class Record(NamedTuple):
    """All that Referee knows after one block."""

    disputes: tuple[Dispute, ...]
    missing: frozenset[int]  # failed leaders that have not been seen since
    alert_until_round: int
    timings: dict[Authors, Gaps]
    standings: tuple[Standing, ...]
    reviewed_height: int  # of the block at which the bench was last chosen
    reviewed_round: int
    reviewed_at_s: float
    usual_gap_s: float  # in the pool that this bench leaves
    bench: frozenset[int]
    unforgiving_bench: frozenset[int]  # the latest one chosen while no dispute was forgiven
    surplus: tuple[int, ...]  # how far each replica is ahead of its quota: blocks times the quorum
    basis: Basis
    previous_basis: Basis  # as it was one block earlier


@dataclass(frozen=True)
class Referee(Policy):
    """This project's own policy. It has no options, and needs to know nothing of the network."""

    def leader(self, round: int, chain: Chain) -> Choice:
        return elect(round, record_for(round, chain).basis, chain)

    def explain(self, round: int, chain: Chain) -> str:
        record = record_for(round, chain)
        (pool, committed_round), (leader, how) = record.basis, elect(round, record.basis, chain)
        if how == "fallback":
            turn = reasons.fallback_turn(round, chain, rounds_in_a_turn(chain))
            return f"The latest commit that counts is of round {committed_round}. {turn}"
        out = set(range(chain.n)) - pool
        to_settle = set(record.disputes) - excused_disputes(record)
        parties = {member for each in to_settle for member in each.held_against(record.bench)}
        benched, in_alert = record.bench - record.missing, out - record.bench - record.missing
        ahead = ahead_of_quota(record, chain.committee)
        return reasons.sentences(
            reasons.drawn(leader, pool, chain),
            reasons.left_out(out & record.missing, "missed a turn, and has not been seen since"),
            reasons.left_out(benched & parties, "may have caused a skipped round"),
            reasons.left_out(benched - parties, "had slow rounds next to its blocks"),
            reasons.left_out(in_alert & ahead, "has written more than its quota of blocks"),
            reasons.left_out(in_alert - ahead, "has not signed lately"),
        )


def record_for(round: int, chain: Chain) -> Record:
    """Replicas may differ on whether the last round made a block, so that block has no say."""
    block = chain.head
    while block.parent is not None and block.round >= round - 1:
        block = block.parent
    record: Record = chain.state(_Clerk(chain), block)
    return record


def elect(round: int, basis: Basis, chain: Chain) -> Choice:
    """Rules 1 and 9. `chain.is_stalled` would give the last round's block a say."""
    if round - basis.committed_round > chain.committee.patience(chain.depth):
        return Choice(chain.fallback(round // rounds_in_a_turn(chain)), "fallback")
    return Choice(draw(basis.pool, round, chain), "reputation")


def draw(pool: frozenset[int], round: int, chain: Chain) -> int:
    """Rule 1. Draw from everyone until a member of the pool comes up.

    That way a change to the pool moves only the turns of those who join or leave it.
    """
    while (replica := chain.pick_by_stake(range(chain.n), round)) not in pool:
        round += 2**64  # the draw of a round that no run will reach
    return replica


def rounds_in_a_turn(chain: Chain) -> int:
    """Rule 9. A turn is long enough for a commit.

    With turns of one round, attackers can follow every honest row and drop the blocks that show its
    commit. They cannot follow every honest turn. With unequal stakes, turns are long already.
    """
    return chain.depth if chain.committee.is_equal else 1


def is_chained(chain: Chain) -> bool:
    """Whether a block is committed by the rounds that follow it, and not in its own."""
    return chain.depth > 1


def is_small(n: int) -> bool:
    """Rule 4. Whether a committee has so few benches that each can be weighed."""
    return n <= SMALL_COMMITTEE


def kind_of_scales(n: int) -> type[Scales]:
    """Rule 4. How the bench of a committee of `n` is searched for."""
    return ExhaustiveScales if is_small(n) else GreedyScales


def authors_of_gap(block: Link, n: int) -> Authors:
    """Rule 4. The gap before `block` counts against both its authors, since either may lie.

    In a small committee it counts against the author before too, who may have hidden its block.
    That would blind the greedy search to attackers that are late only after two honest blocks.
    """
    return frozenset(each.author for each in islice(block.ancestry(), 3 if is_small(n) else 2))


@dataclass(frozen=True)
class _Clerk:
    """Keeps the record. It needs a chain only for the draws, so any of the run's chains will do."""

    chain: Chain = field(compare=False)

    def initial_state(self, committee: Committee) -> Record:
        basis = Basis(frozenset(committee.everyone), committed_round=0)
        return Record(
            disputes=(),
            missing=frozenset(),
            alert_until_round=0,
            timings={},
            standings=(Standing(),) * committee.n,
            reviewed_height=1,  # genesis has no time, so timings begin after the first block
            reviewed_round=0,
            reviewed_at_s=0.0,
            usual_gap_s=math.inf,
            bench=frozenset(),
            unforgiving_bench=frozenset(),
            surplus=(0,) * committee.n,
            basis=basis,
            previous_basis=basis,
        )

    def fold(self, record: Record, block: Link) -> Record:
        committee = self.chain.committee
        if block.skipped_leaders and block.parent is not None:
            record = note_the_skip(record, block, block.parent, self.chain)
        benched_and_missing = record.bench & record.missing
        record = note_who_is_back(record, block)
        is_back = not benched_and_missing <= record.missing  # in a rolling restart, room is short
        if is_review_due(record, block, committee.n) or is_back or block.skipped_leaders:
            record = serve_terms(time_rounds(record, block), block)
            record = choose_bench(wear_off(record, block, committee), block, committee)
            record = record._replace(
                reviewed_height=block.height,
                reviewed_round=block.round,
                reviewed_at_s=block.proposed_at_s,
            )
        if is_alert(record, block):
            record = count_toward_quota(record, block, committee)
        basis = Basis(form_pool(record, block, committee), latest_commit(record, block, self.chain))
        return record._replace(basis=basis, previous_basis=record.basis)


def is_review_due(record: Record, block: Link, n: int) -> bool:
    """Rule 4. The bench is chosen anew every 2n blocks, or sooner if they have been slow.

    Otherwise attackers could be as late as they like for 2n blocks. That is about two timeouts a
    block, since a leader that keeps a certificate to itself makes the round before time out too.
    """
    blocks = block.height - record.reviewed_height
    allowed_s = (blocks + MOST_LOST_BEFORE_REVIEW * n) * record.usual_gap_s
    return blocks >= REVIEW_EVERY * n or block.proposed_at_s - record.reviewed_at_s > allowed_s


def latest_commit(record: Record, block: Link, chain: Chain) -> int:
    """Rule 9. The round of the latest block to commit, given that `block` is certified."""
    blocks_in_a_row = (3 if chain.fork_depth else 2) if is_chained(chain) else 1
    *later, oldest = islice(block.ancestry(), blocks_in_a_row)
    is_a_row = len(later) == block.round - oldest.round == blocks_in_a_row - 1
    return oldest.round if is_a_row else record.basis.committed_round


def is_alert(record: Record, block: Link) -> bool:
    """Rule 7. Whether a round was skipped a short while before `block`."""
    return block.round < record.alert_until_round


def wants_room(record: Record, block: Link) -> bool:
    """Rule 7. Whether to raise the price of the bench, since more replicas may be down.

    In a small committee one must be missing too. There a gap has three authors, so attackers that
    choose the signers can be in nearly every gap, and would get far more than the price.
    """
    return is_alert(record, block) and (bool(record.missing) or not is_small(len(record.standings)))


def note_the_skip(record: Record, block: Link, parent: Link, chain: Chain) -> Record:
    """Rules 3, 6 and 7, for a block that follows skipped rounds.

    Only the first two rounds prove anything. By showing a secret certificate to a few replicas,
    the faulty can make the honest disagree on who leads the later ones.
    """
    round = parent.round + 1
    first = elect(round, record.previous_basis, chain).leader
    second = elect(round + 1, record.basis, chain).leader
    # The first leader may have built on the block before the parent, and its votes gone elsewhere.
    others = {elect(round + 1, record.previous_basis, chain).leader} - {second}
    if len(block.skipped_leaders) == block.round - round:  # a scenario's script can set leaders
        first, second, *_ = *block.skipped_leaders, block.author
    if not is_chained(chain):
        # The parent's author can hide its decision, so that replicas elect on older blocks. An
        # alert would give each of those another pool, and so let the honest disagree.
        parties = {first, parent.author} if parent.height else {first}
        record = open_dispute(record, block.round - 1, first, frozenset(parties))
        return record._replace(missing=record.missing | {first})
    if chain.fork_depth:
        others.add(block.author)
    # Where votes go to the next leader, a crash also loses the block before.
    failed = second if len(block.skipped_leaders) > 1 else first
    # Rounds skipped before the parent may hide a certified block, which would elect other leaders.
    if not parent.skipped_leaders:
        parties, author = {first, second, *others}, parent.author if parent.height else None
        record = open_dispute(record, block.round - 1, failed, frozenset(parties), author)
    return record._replace(
        missing=record.missing | {failed}, alert_until_round=block.round + ALERT * chain.n
    )


def open_dispute(
    record: Record,
    round: int,
    failed: int,
    parties: frozenset[int],
    parent_author: int | None = None,
) -> Record:
    """Rules 3 and 4. It is a relapse if it shares a party with a dispute that is set aside."""
    old = (each for each in record.disputes if each.round + ALERT * len(record.standings) < round)
    let_off = [each for each in old if not each.held_against(record.bench)]
    set_aside = set(let_off) - first_offences(record) - forgiven(record, round)
    relapses = max((each.relapses + 1 for each in set_aside if each.parties & parties), default=0)
    dispute = Dispute(round, failed, parties, failed in record.missing, relapses, parent_author)
    return record._replace(disputes=(dispute, *record.disputes))


def note_who_is_back(record: Record, block: Link) -> Record:
    """Rule 6. A replica is missing until it writes or signs. Votes from before a skip are old."""
    signers = () if block.skipped_leaders else block.parent_endorsers
    if not record.missing or not (back := record.missing & {block.author, *signers}):
        return record
    # Otherwise one dropped block would make its old disputes look like a crash that goes on.
    disputes = tuple(
        each._replace(leader_was_missing=False) if each.failed_leader in back else each
        for each in record.disputes
    )
    return record._replace(missing=record.missing - back, disputes=disputes)


def time_rounds(record: Record, block: Link) -> Record:
    """Rule 4. Add the gaps between blocks since the last review to the timings.

    The empty gaps after a block that is dated ahead earn it no credit, or the late could hide so.
    Old timings fade as new ones replace them. Those of the bench are kept, since it makes none.
    """
    timings, n = dict(record.timings), len(record.standings)
    for authors, (weight, total_us) in without(record.timings, record.bench).items():
        if weight < LEAST_WEIGHT:
            del timings[authors]
        else:
            timings[authors] = Gaps(weight * KEPT_PERCENT // 100, total_us * KEPT_PERCENT // 100)
    for link in islice(block.ancestry(), block.height - record.reviewed_height):
        if link.parent is not None and not link.skipped_leaders:
            authors = authors_of_gap(link, n)
            gap_us = round((link.proposed_at_s - link.parent.proposed_at_s) * 1e6)
            timings[authors] = timings.get(authors, Gaps()).plus(Gaps(ONE_GAP, ONE_GAP * gap_us))
    return record._replace(timings=timings)


def wear_off(record: Record, block: Link, committee: Committee) -> Record:
    """Rule 5. Take the time that the pool loses off the timings of the bench.

    The benched make no new timings, so the framed could not otherwise clear themselves. Real
    attackers are tried again too, but only as often as the pool's loss wears their gaps off.
    The pool loses whatever it would save if the bench had room for more. No price is taken off
    that, or attackers that had framed others could be late by the price for nothing.
    """
    if not record.bench:
        return record
    live = without(record.timings, record.bench)
    scales = kind_of_scales(committee.n)(live, frozenset(), 0, [0] * committee.n, committee)
    quickest = scales.cheapest_of(scales.everyone - record.bench)
    lost_us = int((scales.today.cost - quickest.cost) * (block.height - record.reviewed_height))
    if not lost_us:
        return record
    kept = {authors: gaps for authors, gaps in record.timings.items() if authors not in live}
    shortened = shorten_gaps(kept, lost_us, int(quickest.gaps.mean_us))
    return record._replace(timings=record.timings | shortened)


def shorten_gaps(timings: dict[Authors, Gaps], by_us: int, shortest_us: int) -> dict[Authors, Gaps]:
    """Rule 5. Take `by_us` in all off the gaps that are over `shortest_us`, the same off each.

    So a victim's gaps beside the honest are soon short, however long those beside attackers are.
    """
    long = {authors: gaps for authors, gaps in timings.items() if gaps.mean_us > shortest_us}
    each_us = by_us * ONE_GAP / max(total(long.values()).weight, 1)
    return {
        authors: Gaps(weight, max(total_us - int(each_us * weight), shortest_us * weight))
        for authors, (weight, total_us) in long.items()
    }


def serve_terms(record: Record, block: Link) -> Record:
    """Rule 5. Pardon those who have served their term, and forget the evidence against them.

    A replica that then spends the longest term off the bench has its pardons forgotten too.
    """
    standings, pardoned, n = list(record.standings), set[int](), len(record.standings)
    long_ago = block.round - TERMS[-1] * n
    in_dispute = {member for members in held_against_whom(record).values() for member in members}
    for replica, (served, pardons, pardoned_in_round) in enumerate(record.standings):
        if replica in record.bench:
            served += block.round - record.reviewed_round
            standings[replica] = Standing(served, pardons, pardoned_in_round)
            level = pardons + (replica in in_dispute)
            if served >= TERMS[min(level, len(TERMS) - 1)] * n and replica not in record.missing:
                standings[replica] = Standing(0, pardons + 1, block.round)
                pardoned.add(replica)
        elif pardons and pardoned_in_round + served < long_ago:
            standings[replica] = Standing()
    return record._replace(
        standings=tuple(standings),
        timings=without(record.timings, frozenset(pardoned)),
        disputes=tuple(remembered_disputes(record, pardoned, long_ago)),
    )


def remembered_disputes(record: Record, pardoned: set[int], long_ago: int) -> Iterator[Dispute]:
    """Rules 5 and 6. Only the disputes of a missing leader outlast a pardon or the longest term.

    The fallback gives such a leader turns for ever, so its old disputes would pile up. Two of
    each kind are enough to show that it is no first offence.
    """
    alike = Counter[object]()
    for dispute, members in held_against_whom(record).items():
        is_recent = dispute.round >= long_ago
        if dispute.failed_leader in record.missing:
            kind = (dispute.failed_leader, dispute.parties, dispute.parent_author)
            alike[kind] += 1
            if is_recent or alike[kind] <= 2:
                yield dispute
        elif is_recent and pardoned.isdisjoint(members):
            yield dispute


def held_against_whom(record: Record) -> dict[Dispute, frozenset[int]]:
    """Rule 5. Who on the bench settles each dispute. For an excused one, only a party counts."""
    excused, bench = excused_disputes(record), record.bench
    return {
        each: bench & each.parties if each in excused else each.held_against(bench)
        for each in record.disputes
    }


def excused_disputes(record: Record) -> set[Dispute]:
    """Rule 4. The first offences, and those that were forgiven when the bench was last chosen."""
    return first_offences(record) | forgiven(record, record.reviewed_round)


def count_offences(record: Record) -> dict[int, int]:
    """For each party to a dispute, how many it is a party to, plus its pardons."""
    disputes = Counter(party for dispute in record.disputes for party in dispute.parties)
    return {party: disputes[party] + record.standings[party].pardons for party in disputes}


def first_offences(record: Record) -> set[Dispute]:
    """The disputes whose parties have no other, and no pardon. These bench nobody yet.

    One failure cannot tell its parties apart, and is mostly a restart. Benching for it would use
    up the room during a rolling upgrade.
    """
    offences = count_offences(record)
    return {each for each in record.disputes if all(offences[i] == 1 for i in each.parties)}


def forgiven(record: Record, round: int) -> set[Dispute]:
    """Rule 4. The disputes that are no first offences, if all are of one bad spell that is over.

    Such a spell is mostly an outage, whose disputes would bench the honest for a long term.
    Attackers are not rid of them, since their next dispute brings all the others back.
    """
    repeats, spell = set(record.disputes) - first_offences(record), ALERT * len(record.standings)
    rounds = [each.round for each in repeats]
    if not rounds or not max(rounds) - min(rounds) < spell < round - max(rounds):
        return set()
    return {each for each in repeats if not (each.relapses or each.failed_leader in record.missing)}


def choose_bench(record: Record, block: Link, committee: Committee) -> Record:
    """Rule 4. Settle the disputes first, and spend the room that is left on speed.

    Disputes are settled newest first, so what an outage left behind gives way to what the faulty do
    now. Only those of a replica that has failed twice and is still missing come earlier.
    """
    let_off = forgiven(record, block.round)
    excused = first_offences(record) | let_off
    held = record._replace(disputes=tuple(each for each in record.disputes if each not in let_off))
    scales = scales_for(held, committee, ALERT_PRICE if wants_room(record, block) else PRICE)
    disputes = sorted(record.disputes, key=attrgetter("leader_was_missing", "round"), reverse=True)
    to_settle = [each for each in disputes if each not in excused]
    bench, met, is_exhaustive = settle(to_settle, scales, record.unforgiving_bench)
    settled = list(compress(to_settle, met))
    bench = relent(bench, settled, block, scales)
    kept = {*excused, *settled}
    if not is_exhaustive:
        # Some bench may settle the rest too, and with more disputes it is easier to find.
        kept.update(disputes[: MOST_UNSETTLED * committee.n])
    return record._replace(
        disputes=tuple(each for each in disputes if each in kept),
        bench=bench.members,
        usual_gap_s=bench.gaps.mean_us / 1e6,
        unforgiving_bench=record.unforgiving_bench if let_off else bench.members,
    )


def settle(disputes: list[Dispute], scales: Scales, hint: frozenset[int]) -> Finding:
    """Rule 4. Bench a party to each dispute, or if no bench can, anyone involved in it.

    With a tight timeout, a leader that hides its block can make the next ones fail. The parties are
    then all honest, and attackers could do that without end.
    """
    found = scales.find_bench([each.parties for each in disputes], hint)
    if all(found.met):
        return found
    wider = scales.find_bench([each.involved for each in disputes], hint)
    return max(found, wider, key=attrgetter("met"))._replace(is_exhaustive=wider.is_exhaustive)


def relent(bench: Bench, settled: list[Dispute], block: Link, scales: Scales) -> Bench:
    """Rule 4. Ask less of the bench, if that gives a quicker pool than `bench` does.

    Disputes may be among the honest, and hold the room that a late attacker should have. So for a
    small saving anyone involved may settle one, and for a large one the old are set aside. Each
    relapse doubles the wait for that, or attackers could be tried again and again. A repeated crash
    is never set aside.
    """

    def quicker_than(bench: Bench, disputes: list[Dispute], least_saving: float) -> Bench:
        demands = [each.involved for each in disputes]
        other, met, _ = scales.find_bench(demands, scales.today.members)
        # Today's pool sets the scale, since forged times can shrink the gaps of any part of it.
        saving = (bench.gaps.mean_us - other.gaps.mean_us) / scales.today.gaps.mean_us
        return other if all(met) and saving > least_saving else bench

    wait_rounds = ALERT * scales.committee.n
    recent = [
        each
        for each in settled
        if each.leader_was_missing or block.round - each.round <= wait_rounds * 2**each.relapses
    ]
    if settled:
        bench = quicker_than(bench, settled, SAVING_TO_WIDEN)
    if recent != settled:
        bench = quicker_than(bench, recent, SAVING_TO_SET_ASIDE)
    return bench


def scales_for(record: Record, committee: Committee, price: float) -> Scales:
    """Rule 4. The likelier a replica is to be at fault, the less of its stake has a price."""
    shares = [stake / committee.total for stake in committee.stake]
    for party, offences in count_offences(record).items():
        shares[party] /= offences**2
    for replica in record.missing & {dispute.failed_leader for dispute in record.disputes}:
        shares[replica] = 0
    return kind_of_scales(committee.n)(record.timings, record.bench, price, shares, committee)


def form_pool(record: Record, block: Link, committee: Committee) -> frozenset[int]:
    """Rules 2, 6, 7 and 8. The bench is left out, then the missing, and in an alert the silent.

    A distant replica misses certificates too, so silence counts only during an alert.
    """
    pool = frozenset(committee.everyone) - record.bench
    if record.missing:
        pool = without_those_that_fit(pool, sorted(record.missing), committee)
    if not is_alert(record, block):
        return pool
    if ahead := pool & ahead_of_quota(record, committee):
        # When many are down, the rest write all the blocks, and luck puts some of them ahead.
        pool = without_those_that_fit(pool, find_the_long_silent(block, committee), committee)
        if not committee.is_quorum(pool - ahead):
            return pool
    return without_those_that_fit(pool - ahead, find_the_silent(block, committee), committee)


def find_the_silent(block: Link, committee: Committee) -> list[int]:
    """Rule 7. Those whom `block` does not show to be up. The least seen lately come first."""
    seen = [_seen_in(link) for link in islice(block.ancestry(), BLOCKS_TO_RANK_SILENCE)]
    silent = [replica for replica in committee.everyone if replica not in seen[0]]
    return sorted(silent, key=lambda replica: [replica in each for each in seen])


def find_the_long_silent(block: Link, committee: Committee) -> list[int]:
    """Rule 8. Those not seen in the last n blocks, which is too long to be timed for a draw."""
    unseen = set(committee.everyone)
    for link in islice(block.ancestry(), committee.n):
        if not (unseen := unseen - _seen_in(link)):
            break
    return sorted(unseen)


def count_toward_quota(record: Record, block: Link, committee: Committee) -> Record:
    """Rule 8. A quota is the share of blocks that a replica would write in the smallest pool.

    That share is its stake over the quorum. What it leaves unused is not saved up.
    """
    surplus = list(record.surplus)
    surplus[block.author] += committee.quorum
    less_quota = zip(surplus, committee.stake, strict=True)
    return record._replace(surplus=tuple(max(ahead - stake, 0) for ahead, stake in less_quota))


def ahead_of_quota(record: Record, committee: Committee) -> set[int]:
    """Rule 8. Those who have written too many of the blocks in alerts."""
    most = MOST_BLOCKS_AHEAD * committee.quorum
    return {replica for replica, surplus in enumerate(record.surplus) if surplus > most}


def without_those_that_fit(
    pool: frozenset[int], replicas: Iterable[int], committee: Committee
) -> frozenset[int]:
    """Rule 2. Leave out each of `replicas` in turn, if the pool is then still a quorum."""
    left_out, spare_stake = [], committee.stake_of(pool) - committee.quorum
    for replica in replicas:
        if replica in pool and committee.stake[replica] <= spare_stake:
            left_out.append(replica)
            spare_stake -= committee.stake[replica]
    return pool.difference(left_out)


def _seen_in(block: Link) -> set[int]:
    """The replicas that `block` shows to be up. A skipped leader may have voted, then failed."""
    return set(block.parent_endorsers).difference(block.skipped_leaders) | {block.author}
