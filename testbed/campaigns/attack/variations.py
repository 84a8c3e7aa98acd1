"""The plans that a search starts from, and the ways in which it varies them.

Nothing here knows any policy. It knows only which moves the protocol allows, and which moves need
each other.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from random import Random
from typing import Any

from replica.byzantine.plan_language import ACTIONS, AIMS, Move, Plan, Stage
from testbed.scenario import Scenario

_MOST_STAGES, _MOST_MOVES = 4, 10
_SIZE_OF_CONSULTING = 4
_AMOUNTS = {
    "fork": (1, 2),
    "late": (0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.2, 1.4, 1.6, 1.8),
    "backdate": (0.25, 0.5, 0.75, 1, 1, 1),
    "postdate": (0.02, 0.05, 0.1, 0.2, 0.5, 1),
    "grind": (0.1, 0.2, 0.5, 1),
    "snub": (0.01, 0.03, 0.06, 0.1, 0.2, 0.4),
}
# In units of n rounds. A much longer stage could aim at the stretch that a score measures, and the
# figure would then not be one that attackers can keep up.
_STAGE_LENGTHS = (0.2, 0.5, 1, 1, 2, 3, 5, 10)
# Moves that do little apart, so that adding one at a time would not find them.
_TACTICS = (
    "discard and silent",
    "discard and late 0.6",
    "late 0.2 and backdate 1",
    "omit and snub 0.03",
    "omit and snub 0.1",
    "omit and hide",
    "omit and hide and grind 1",
    "hide and backdate 1",
    "late 0.3 before victim and backdate 1",
    "abstain after honest",
    "hide and backdate 1 and abstain after honest and bait before honest",
    *(
        f"{slowing} and abstain after honest before honest{dating}"
        for slowing in ("hide", "bait before honest")
        for dating in ("", " and grind 1")
    ),
)
_CONDITIONS = ("by", "after", "before", "over", "under")


class Variations:
    """Draws plans for one scenario."""

    def __init__(self, scenario: Scenario, attackers: int, random: Random) -> None:
        self._n, self._attackers, self._random = scenario.n, attackers, random
        self._spare = max(scenario.committee.f, 1)
        self._actions = [
            action
            for action in ACTIONS
            if (action != "fork" or scenario.rules.fork_depth)
            and (action != "discard" or scenario.votes == "next-leader")
        ]
        tactics = (Stage.parse(f"1 round {text}").moves for text in _TACTICS)
        self._tactics = [t for t in tactics if all(move.action in self._actions for move in t)]

    def openings(self) -> list[Plan]:
        """Plans of one stage: each action alone, and each tactic.

        Those with victims also get a second step, for when the victims have lost the lead.
        """
        alone = [
            (Move(action, amount),)
            for action in self._actions
            for amount in sorted(set(_AMOUNTS.get(action, (0,))), reverse=True)[::2]
        ]
        stages = [Stage(self._n, moves) for moves in (*alone, *self._tactics)]
        aimed = [replace(stage, aim="idle") for stage in stages if stage.needs_victims]
        still_leading = max(self._n - self._attackers - self._spare, 1)
        abstain = Move("abstain", after="honest", under=still_leading + 1)
        bait = Move("bait", before="honest", under=still_leading + 1)
        in_two_steps = [
            _tidied(Stage(3 * self._n, _joined(step, stage.moves), "idle"))
            for stage in aimed
            for step in ((abstain,), (abstain, bait))
            if all(move.action != "abstain" for move in stage.moves)
        ]
        return [Plan((stage,)) for stage in (*stages, *aimed, *in_two_steps)]

    def newcomer(self) -> Plan:
        """A plan of one stage, by chance."""
        return Plan((self._stage(),))

    def varied(self, plan: Plan, others: Sequence[Plan]) -> Plan:
        """`plan` with one change, which may borrow from one of `others`."""
        random, stages = self._random, list(plan.stages)
        at = random.randrange(len(stages))
        repeat_from = plan.repeat_from
        how = random.choices(("moves", "every stage", "stage", "order"), (12, 1, 3, 3))[0]
        if how == "moves":
            stages[at] = replace(stages[at], moves=self._varied_moves(stages[at].moves, others))
        elif how == "every stage":
            added = self._some_moves()
            stages = [replace(stage, moves=_joined(added, stage.moves)) for stage in stages]
        elif how == "stage":
            stages[at] = self._with_other_setting(stages[at])
        elif len(stages) == _MOST_STAGES or (len(stages) > 1 and random.random() < 0.3):
            del stages[at]
            repeat_from = random.randrange(len(stages))
        else:
            stages.insert(at + random.randrange(2), self._stage_beside(stages[at], others))
            repeat_from = random.choice((0, len(stages) - 1, random.randrange(len(stages))))
        return Plan(tuple(map(_tidied, stages)), repeat_from)

    def pressed_on(self, plan: Plan, honest_leaders: int) -> Plan:
        """`plan` with a further step, for when it has left only so many honest replicas leading.

        A step that would spoil the opening can be the one that finishes an attack.
        """
        random = self._random
        step = random.choice(self._tactics) if random.random() < 0.6 else self._some_moves()
        step = tuple(replace(move, over=None, under=honest_leaders + 1) for move in step)
        stops_the_rest, only_those = random.random() < 0.3, random.random() < 0.5
        aims_anew = random.random() < 0.75  # at the replicas that still lead
        stages = []
        for stage in plan.stages:
            moves = stage.moves
            if stops_the_rest:
                moves = tuple(m if m.under else replace(m, over=honest_leaders) for m in moves)
            if aims_anew or not stage.needs_victims:
                most_victims = max(honest_leaders, 1) if only_those else None
                stages.append(Stage(stage.rounds, _joined(step, moves), "recent", most_victims))
            else:
                stages.append(replace(stage, moves=_joined(step, moves)))
        return Plan(tuple(map(_tidied, stages)), plan.repeat_from)

    def _stage(self) -> Stage:
        moves = self._some_moves()
        for _ in range(self._random.randrange(3)):
            moves = _joined(self._some_moves(), moves)
        return _tidied(Stage(self._length(), moves, self._random.choice(tuple(AIMS))))

    def _length(self) -> int:
        return max(round(self._random.choice(_STAGE_LENGTHS) * self._n), 1)

    def _stage_beside(self, stage: Stage, others: Sequence[Plan]) -> Stage:
        """A stage to go before or after `stage`: much like it, another plan's, a pause, or new."""
        random = self._random
        alike = replace(stage, rounds=self._length(), moves=self._varied_moves(stage.moves, others))
        borrowed = random.choice(random.choice(others).stages)
        return random.choice((alike, alike, borrowed, Stage(self._length()), self._stage()))

    def _with_other_setting(self, stage: Stage) -> Stage:
        random = self._random
        if not stage.needs_victims or random.random() < 0.4:
            return replace(stage, rounds=self._length())
        if random.random() < 0.5:
            return replace(stage, aim=random.choice(tuple(AIMS)))
        return replace(stage, most_victims=random.choice((None, random.randint(1, self._spare))))

    def _varied_moves(self, moves: tuple[Move, ...], others: Sequence[Plan]) -> tuple[Move, ...]:
        random = self._random
        how = random.choice(("add", "add", "borrow", "change", "change", "change", "remove"))
        if how == "borrow":
            borrowed = random.choice(random.choice(others).stages).moves
            some = [move for move in borrowed if random.random() < 0.6]
            return _joined(tuple(some), moves)
        if how == "add" or not moves:
            return _joined(self._some_moves(), moves)
        at = random.randrange(len(moves))
        changed = (self._changed(moves[at]),) if how == "change" else ()
        return moves[:at] + changed + moves[at + 1 :]

    def _some_moves(self) -> tuple[Move, ...]:
        """One move, or a tactic whose moves all get the same further condition."""
        random = self._random
        if random.random() < 0.25:
            condition = self._condition() if random.random() < 0.4 else {}
            return tuple(replace(move, **condition) for move in random.choice(self._tactics))
        action = random.choice(self._actions)
        move = Move(action, random.choice(_AMOUNTS.get(action, (0,))))
        while random.random() < 0.5:
            move = replace(move, **self._condition())
        return (move,)

    def _changed(self, move: Move) -> Move:
        random = self._random
        if move.amount and random.random() < 0.5:
            return replace(move, amount=random.choice(_AMOUNTS[move.action]))
        plainer = list(_plainer_moves(move))
        if plainer and random.random() < 0.3:
            return random.choice(plainer)
        return replace(move, **self._condition())

    def _condition(self) -> dict[str, Any]:
        """A field of `Move` that limits it, and a value for that field."""
        random = self._random
        field = random.choices(_CONDITIONS, (2 * (self._attackers > 1), 3, 3, 1, 1))[0]
        if field == "by":
            some = random.sample(
                range(1, self._attackers + 1), random.randrange(1, self._attackers)
            )
            return {field: tuple(sorted(some))}
        if field in ("after", "before"):
            return {field: random.choice(("honest", "honest", "ally", "ally", "victim"))}
        return {field: random.randint(0, self._n // 2) + (field == "under")}


def _joined(added: tuple[Move, ...], moves: tuple[Move, ...]) -> tuple[Move, ...]:
    """The added moves come first, since of two moves of one action the first that applies wins."""
    return (*added, *moves)[:_MOST_MOVES]


def _tidied(stage: Stage) -> Stage:
    """One spelling for stages that act alike, so that the search does not play them twice."""
    moves: list[Move] = []
    for move in sorted(stage.moves, key=lambda move: list(ACTIONS).index(move.action)):
        always = any(each == Move(move.action, each.amount) for each in moves)
        if not always and move not in moves:
            moves.append(move)
    tidy = replace(stage, moves=tuple(moves))
    return tidy if tidy.needs_victims else Stage(tidy.rounds, tidy.moves)


def _plainer_moves(move: Move) -> Iterator[Move]:
    for field in _CONDITIONS:
        cleared: dict[str, Any] = {field: () if field == "by" else None}
        if (plainer := replace(move, **cleared)) != move:
            yield plainer


def simpler(plan: Plan) -> Iterator[Plan]:
    """`plan` with one stage gone, then with one move gone, and then with one condition gone."""
    stages = plan.stages

    def with_moves(at: int, moves: tuple[Move, ...]) -> Plan:
        stage = _tidied(replace(stages[at], moves=moves))
        return replace(plan, stages=(*stages[:at], stage, *stages[at + 1 :]))

    for at in range(len(stages) if len(stages) > 1 else 0):
        repeat_from = min(plan.repeat_from - (at < plan.repeat_from), len(stages) - 2)
        yield Plan(stages[:at] + stages[at + 1 :], repeat_from)
    for at, stage in enumerate(stages):
        for i in range(len(stage.moves)):
            yield with_moves(at, stage.moves[:i] + stage.moves[i + 1 :])
    for at, stage in enumerate(stages):
        for i, move in enumerate(stage.moves):
            for plainer in _plainer_moves(move):
                yield with_moves(at, (*stage.moves[:i], plainer, *stage.moves[i + 1 :]))


def consults(plan: Plan) -> bool:
    """Whether it has a move that tries out blocks on the policy, which makes its games slow."""
    return any(move.action in ("steer", "grind") for move in plan.moves)


def size_of(plan: Plan) -> int:
    """How much there is to tell: its stages, its moves and their conditions.

    A plan that `consults` counts as larger, so that such a move stays only if it helps.
    """
    parts = sum(1 + len(list(_plainer_moves(move))) for move in plan.moves)
    return len(plan.stages) + parts + _SIZE_OF_CONSULTING * consults(plan)
