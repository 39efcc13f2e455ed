"""Making the tables that `f` computes from its parameters, as by `linspace`, once for a solve."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .._core.cache import bounded_jit
from .._core.model import Functions
from .._core.tables import computed_tables, with_tables_given
from .._core.traced import Traced


def with_tables(functions: Functions, parameters: Sequence[Any]) -> tuple[Functions, list[Any]]:
    """The functions that read each such table from one more parameter, and all parameters."""
    slots: dict[Traced, int] = {}

    def rewritten(traced: Traced) -> Traced:
        own = [slots.setdefault(x, len(parameters) + len(slots)) for x in computed_tables(traced)]
        return with_tables_given(traced, tuple(own)) if own else traced

    of_f = {name: getattr(functions, name) for name in ("parts", "held", "timed", "watched")}
    functions = functions._replace(**jax.tree.map(rewritten, of_f))
    if not slots:
        return functions, list(parameters)
    tables = [_table(x, [parameters[i] for i in x.reads]) for x in slots]
    # One that is no longer read would still get a cotangent in each step.
    read = {i for x in jax.tree.leaves(functions) for i in x.reads}
    return functions, [x if i in read else np.float32(0) for i, x in enumerate(parameters)] + tables


def _run(program: Traced, parameters: list[Any]) -> Array:
    return program(parameters, (), 1)[0]


_table = bounded_jit(_run, static_argnums=(0,))
