"""The product of one of JAX's sparse matrices with a dense array, as a gather and a scatter."""

from typing import Any

import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from .arrays import Array
from .calls import traced
from .code import Unsupported
from .rules import rule

PRODUCTS = "bcoo_dot_general", "bcsr_dot_general"


def is_plain(equation: JaxprEqn) -> bool:
    """Whether the sparse factor is one matrix of scalars, with one axis summed."""
    (summed, _), (batch, _) = equation.params["dimension_numbers"]
    is_matrix = len(equation.params["lhs_spinfo"].shape) == 2 and len(summed) == 1 and not batch
    return is_matrix and len(equation.invars[0].aval.shape) == 1  # pyright: ignore[reportAttributeAccessIssue]


def product(
    data: Any, *operands: Any, dimension_numbers: Any, lhs_spinfo: Any, **given: Any
) -> Any:
    """Indices outside the matrix are padding."""
    (indices, *starts, dense), ((own,), (other,)) = operands, dimension_numbers[0]
    if starts:
        rows = jnp.cumsum(jnp.zeros_like(indices).at[starts[0]].add(1, mode="drop")) - 1
        indices = jnp.stack([rows, indices], axis=1)
    read = jnp.moveaxis(dense, other, 0).at[indices[:, own]].get(mode="fill", fill_value=0)
    terms = jnp.expand_dims(data, range(1, read.ndim)) * read
    terms = terms.astype(given.get("preferred_element_type") or terms.dtype)
    zeros = jnp.zeros((lhs_spinfo.shape[1 - own], *terms.shape[1:]), terms.dtype)
    return zeros.at[indices[:, 1 - own]].add(terms, mode="drop")


@rule(*PRODUCTS)
def _product(equation: JaxprEqn, *operands: Array, **_: Any) -> list[Array]:
    if not is_plain(equation):
        raise Unsupported(f"it has no rule for a `{equation.primitive.name}` with further axes")
    return traced(product, equation, operands)
