"""Faults as users write them: `10s crash 3`, `5s partition 0,1|2,3`."""

import re
from dataclasses import dataclass

from testbed.errors import BadInput, unknown
from testbed.scenario import quantities

ACTIONS = {
    "crash": "crash 3, or crash leader",
    "restart": "restart 3",
    "pause": "pause 2",
    "resume": "resume 2",
    "partition": "partition 0,1|2,3",
    "cut": "cut 0>1",
    "slow": "slow 2 300ms",
    "loss": "loss 10%",
    "heal": "heal",
}
_ID = r"\d{1,6}"


@dataclass(frozen=True, slots=True)
class Action:
    name: str
    replicas: tuple[int, ...] = ()  # empty for the leader of the moment
    groups: tuple[tuple[int, ...], ...] = ()
    amount: float = 0.0  # seconds of `slow`, or the share of `loss`

    @classmethod
    def parse(cls, text: str) -> "Action":
        name, _, rest = " ".join(text.split()).partition(" ")
        name, rest = name.lower(), rest.lower()
        if name not in ACTIONS:
            raise BadInput(unknown("action", name, ACTIONS))
        if name in ("crash", "restart", "pause", "resume") and re.fullmatch(_ID, rest):
            return cls(name, (int(rest),))
        if (name, rest) in (("crash", "leader"), ("heal", "")):
            return cls(name)
        # Without a bar, a space could as well part two groups as two replicas.
        between = r"( ?[,|] ?| )" if "|" in rest else " ?, ?"
        if name == "partition" and re.fullmatch(rf"{_ID}({between}{_ID})*", rest):
            groups = tuple(tuple(map(int, re.findall(_ID, group))) for group in rest.split("|"))
            members = sum(groups, ())
            if len(set(members)) != len(members):
                raise BadInput(f"a replica is in two groups of {text!r}")
            return cls(name, members, groups)
        if name == "cut" and (ends := re.fullmatch(rf"({_ID}) ?-?> ?(?!\1$)({_ID})", rest)):
            return cls(name, (int(ends[1]), int(ends[2])))
        if name == "slow" and (slow := re.fullmatch(rf"({_ID}) (.+)", rest)):
            return cls(name, (int(slow[1]),), amount=quantities.short_duration(slow[2]))
        if name == "loss" and rest:
            return cls(name, amount=quantities.share(rest))
        raise BadInput(f"cannot read {text!r}; write it like: {ACTIONS[name]}")

    def check(self, n: int) -> None:
        for replica in self.replicas:
            if replica >= n:
                raise BadInput(f"'{self}' names replica {replica}, and the ids are 0 to {n - 1}")
        if len(self.groups) == 1 and len(self.replicas) == n:
            raise BadInput(f"'{self}' separates nobody; write it like: {ACTIONS['partition']}")

    def __str__(self) -> str:
        match self.name:
            case "partition":
                rest = "|".join(",".join(map(str, group)) for group in self.groups)
            case "slow":
                rest = f"{self.replicas[0]} {quantities.show_duration(self.amount)}"
            case "loss":
                rest = quantities.show_share(self.amount)
            case "heal":
                return self.name
            case _:
                rest = ">".join(map(str, self.replicas)) or "leader"
        return f"{self.name} {rest}"


@dataclass(frozen=True, slots=True)
class Fault:
    at_s: float
    action: Action

    @classmethod
    def parse(cls, value: object) -> "Fault":
        words = str(value).split()[:2000]
        starts = [i for i, word in enumerate(words) if word.lower() in ACTIONS]
        start = starts[0] if starts else 1
        if start == 0 or len(words) < 2:
            raise BadInput(f"takes 'TIME ACTION', such as '10s crash 3', not {value!r}")
        action = Action.parse(" ".join(words[start:]))
        return cls(quantities.duration(" ".join(words[:start])), action)

    def __str__(self) -> str:
        return f"{quantities.show_duration(self.at_s)} {self.action}"
