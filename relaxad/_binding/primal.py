"""A value that two sweeps give, so that a JVP need run only one of them.

A JVP rule cannot know whether a transpose follows. If one does, the solution must not depend on the
tangents, and comes from the forward sweep. If not, the tangent sweep has it anyway.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import JaxprEqn, Literal, Primitive
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe

from .._core.vector import Tree


def primal_from(independent: Tree, cheaper: Tree) -> Tree:
    """Either of two equal values: `cheaper`, unless a transform has set it apart by then."""
    return jax.tree.map(_primitive.bind, independent, cheaper)


def _batch(axis: Any, values: Sequence, axes: Sequence) -> tuple:
    return _primitive.bind(*values) if axes[0] == axes[1] else values[0], axes[0]


def _split(trace: Any, independent: Any, cheaper: Any) -> Any:
    if cheaper.is_known():
        return trace.default_process_primitive(_primitive, (independent, cheaper), {})
    return independent


def _split_for_remat(
    policy: Any, unknown: Sequence[bool], available: Sequence[bool], equation: JaxprEqn
) -> tuple:
    """Gives the equations for before and after, the two flags of the result, and the residuals."""
    first = equation.invars[0]
    copy = equation.replace(invars=[first, first])
    residuals = [] if available[0] or isinstance(first, Literal) else [first]
    return None if unknown[0] else copy, copy, [unknown[0]], [True], residuals


_primitive = Primitive("relaxad_primal")
_primitive.def_impl(lambda independent, _: independent)
_primitive.def_abstract_eval(lambda independent, _: independent)
mlir.register_lowering(_primitive, lambda context, _, cheaper: [cheaper])
ad.primitive_jvps[_primitive] = lambda values, tangents: (values[0], tangents[0])
batching.fancy_primitive_batchers[_primitive] = _batch
pe.custom_partial_eval_rules[_primitive] = _split
pe.partial_eval_jaxpr_custom_rules[_primitive] = _split_for_remat
