"""The rules, by the name of their primitive."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..code import Unsupported

Function = TypeVar("Function", bound=Callable)

_HINTS = frozenset(
    {"accuracy", "indices_are_sorted", "out_sharding", "sharding", "unique_indices", "unroll"}
    | {"weak_type"}
)
"""Parameters that change no value on one device."""


class Type(NamedTuple):
    """The shape and the dtype of an array."""

    shape: tuple[int, ...]
    dtype: np.dtype


class Rule(NamedTuple):
    """How to write one primitive.

    `function(result_type, *operands, **parameters)` returns an array, or a list of them.
    """

    function: Callable
    parameters: frozenset[str]
    takes_all: bool
    implied: frozenset[str]
    """Parameters that the type of the result gives too."""
    fuses: bool
    """Whether it takes operands that are not computed yet. It must then write no loop itself."""

    def arguments(self, name: str, given: Mapping[str, Any]) -> Mapping[str, Any]:
        """The parameters for its function. An unknown one might matter, and is refused."""
        if self.takes_all or not given:
            return given
        for key in sorted(given.keys() - self.parameters - self.implied - _HINTS):
            if given[key] is not None:
                raise Unsupported(f"it has no rule for the operation `{name}` with `{key}`")
        return {key: given[key] for key in self.parameters if key in given}


RULES: dict[str, Rule] = {}


def rule(
    *names: str, implied: tuple[str, ...] = (), fuses: bool = False
) -> Callable[[Function], Function]:
    def enter(function: Function) -> Function:
        parameters = inspect.signature(function).parameters.values()
        taken = frozenset(x.name for x in parameters if x.kind is x.KEYWORD_ONLY)
        takes_all = any(x.kind is x.VAR_KEYWORD for x in parameters)
        found = Rule(function, taken, takes_all, frozenset(implied), fuses)
        RULES.update(dict.fromkeys(names, found))
        return function

    return enter


fusing_rule = functools.partial(rule, fuses=True)
