"""`rtol` and `atol`: a number, or one for each component of the state."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core import roundoff
from .._core.layout import Layout, Leaf
from .._core.vector import Flag, Scalar, Vector
from .._jaxprs.tracing import is_traced
from .._stepping.control.norms import error_weights, times_tolerance
from .._stepping.operands import Limits
from .numbers import Numbers, real
from .state import is_table

ABSOLUTE_SHARE = 1e-3
"""The default `atol` over `rtol`, as in SciPy, for a state of size one or more."""


def read(name: str, given: Any, layout: Layout) -> Any:
    """Read a tolerance: a scalar, or a list with an array for each array of the state."""
    if jax.tree_util.all_leaves([given]) and np.ndim(given) == 0:
        return real(name, given)
    found = []
    for leaf, value in zip(layout.leaves, _for_each_leaf(name, given, layout), strict=True):
        if isinstance(leaf, Leaf):
            array = real(name, value, None)
            missing = len(leaf.shape) - array.ndim
            shape = (1,) * missing + array.shape
            if missing < 0 or any(n not in (1, m) for n, m in zip(shape, leaf.shape, strict=True)):
                raise ValueError(
                    f"`{name}` has the shape {array.shape} where `y0` has {leaf.shape}. Pass a "
                    "number, or one for each component. To try several tolerances, use `jax.vmap`."
                )
            found.append(array.reshape(shape))
    return found


def _for_each_leaf(name: str, given: Any, layout: Layout) -> list[Any]:
    """Spread a tolerance over the state's leaves. A value stands for its whole subtree."""
    if jax.tree_util.treedef_is_leaf(layout.structure):
        return [given]
    given = layout.as_same_sequence(given)
    values, structure = jax.tree.flatten(
        given, is_leaf=lambda x: x is not given and (x is None or is_table(x))
    )
    try:
        subtrees = structure.flatten_up_to(layout.structure.unflatten(layout.leaves))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must be a number, or a pytree like `y0`, {layout.structure}, but it is "
            f"{structure}."
        ) from error
    return [x for x, tree in zip(values, subtrees, strict=True) for _ in jax.tree.leaves(tree)]


def pack(tolerance: Any, layout: Layout) -> Scalar | Vector:
    """A tolerance as a scalar or a `Vector`. Both parts of a complex entry get the same."""
    if not isinstance(tolerance, list):
        return tolerance
    pairs = zip(layout.arrays, tolerance, strict=True)
    parts = [jnp.asarray(x, layout.dtype) for leaf, x in pairs for _ in range(1 + leaf.is_complex)]
    return Vector(tuple(parts), tuple(part.ndim for part in parts))


def default(rtol: Scalar | Vector, y0: Vector) -> Vector:
    """The default `atol`. It shrinks with an array of `y0` that is small, as in SI units."""
    peaks = [jnp.max(abs(x), initial=0) for x in jax.lax.stop_gradient(y0).leaves]
    least = functools.reduce(jnp.minimum, (jnp.where(x > 0, x, 1) for x in peaks))
    sizes = (jnp.minimum(jnp.where(x > 0, x, least), 1) for x in peaks)
    shaped = tuple(x.reshape((1,) * rank) for x, rank in zip(sizes, y0.ranks, strict=True))
    found = times_tolerance(rtol, ABSOLUTE_SHARE * Vector(shaped, y0.ranks))
    return found.map(lambda x: jnp.maximum(x, roundoff.smallest(x)))


def needs_check(numbers: Numbers, dtype: np.dtype, throw: bool) -> bool:
    """Whether to compare the tolerances with the state's roundoff once it is known.

    Without `throw`, nothing reports at run time. So this warns at once, as for a state of size one.
    """
    if numbers.rtol is None:
        return False

    def is_fine(tolerance: Any) -> bool:
        least = roundoff.ROUNDING(np.zeros((), dtype))
        return any((x < least).any() for x in jax.tree.leaves(tolerance))

    given = [x for x in (numbers.rtol, numbers.atol) if x is not None]
    if not (throw or is_traced(given)) and all(map(is_fine, given)):
        warnings.warn(f"relaxad.solve: {too_fine(dtype)}", stacklevel=5)
    return throw and (is_traced(numbers.rtol) or is_fine(numbers.rtol))


def is_too_fine(limits: Limits, y: Vector) -> Flag:
    """Whether rounding this state already misses the tolerances."""
    return roundoff.ROUNDING(y) * error_weights(limits, abs(y)).times(y).peak() > 1


def too_fine(dtype: np.dtype) -> str:
    least = 2 * roundoff.ROUNDING(np.zeros((), dtype))
    wider = ', or use float64: call `jax.config.update("jax_enable_x64", True)` and widen `y0`'
    return (
        f"{dtype} cannot meet `rtol` and `atol`, because it rounds the state by more. "
        f"Pass an `rtol` above {least:.0e}{wider if dtype == np.float32 else ''}."
    )
