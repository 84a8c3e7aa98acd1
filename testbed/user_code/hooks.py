"""Finds a method that was meant to override one of ours, and whose name is misspelt.

Nothing would ever call it, so the run would quietly go on without it.
"""

import inspect
from collections.abc import Callable, Iterator
from difflib import get_close_matches
from types import CodeType
from typing import Any

_LEAST_LIKENESS = 0.75  # `fodl` to `fold`
_FOLD_PARAMETERS = ["state", "block"]


def check_hook_names(kind: type, base: type) -> None:
    """Raise `ValueError` if `kind` has an unused method that looks like one of `base`'s."""
    own_classes = [each for each in kind.__mro__ if each not in base.__mro__]
    own = {name: value for each in reversed(own_classes) for name, value in vars(each).items()}
    methods = {name: code for name, value in own.items() if (code := _code_of(value))}
    # An overridden method counts too, since `super()` may reach it.
    codes = (_code_of(value) for each in own_classes for value in vars(each).values())
    used = {name for code in codes if code for name in _names_in(code)}
    missing = {
        name: _parameters(hook.__code__)
        for name, hook in inspect.getmembers(base, inspect.isfunction)
        if not name.startswith("_") and name not in own
    }
    for name, code in methods.items():
        if name in used or name.startswith("_") or hasattr(base, name):
            continue
        if hook := _hook_meant(name, _parameters(code), missing):
            raise ValueError(f"nothing calls its method {name}; did you mean {hook}?")


def _hook_meant(name: str, parameters: list[str], missing: dict[str, list[str]]) -> str | None:
    if missing.get("fold") == parameters == _FOLD_PARAMETERS:
        return "fold"
    alike = [hook for hook, its_own in missing.items() if len(its_own) == len(parameters)]
    return next(iter(get_close_matches(name.lower(), alike, 1, _LEAST_LIKENESS)), None)


def _code_of(value: Callable[..., Any]) -> CodeType | None:
    """The code of a method or a property, under any decorators."""
    function = inspect.unwrap(getattr(value, "fget", getattr(value, "func", value)))
    code = getattr(function, "__code__", None)
    return code if isinstance(code, CodeType) else None


def _parameters(code: CodeType) -> list[str]:
    return [name for name in code.co_varnames[: code.co_argcount] if name not in ("self", "cls")]


def _names_in(code: CodeType) -> Iterator[str]:
    """Every name and string that the code mentions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
        elif isinstance(constant, str):
            yield constant
