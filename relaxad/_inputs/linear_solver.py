"""Choosing how implicit stages are solved, from the options and from the trace of `f`."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any, Literal, NamedTuple, TypeGuard

import jax
import jax.core
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax.interpreters import partial_eval as pe

from .._core.layout import Layout
from .._core.traced import Traced
from .._jaxprs.programs import all_equations
from .._jaxprs.tracing import is_traced
from .._linear.by_lineax import ByLineax, default_krylov, tags_for, takes_preconditioner
from .._linear.inverses import BySparseSplit, BySplit, ByUser, Inverse, modes_of
from .._linear.system import LinearSolver
from .._methods.order import TOLERANCE
from .._methods.tableau import Tableau, method_of
from .arguments import Arguments
from .kinks import may_jump
from .mass import ReadMass
from .matrices import LARGEST_KEPT_DENSE, SPARSE_SHARE, read_pattern, real_entries

LARGEST_DIRECT, LARGEST_DIRECT_WITH_MASS = 512, 2048
"""The most unknowns of a dense LU. More are solved matrix-free, unless they are sparse or the mass
matrix is dense."""
MOST_COLOURS = 256
WORST_EIGENVECTORS = 1e4
"""The condition number up to which coupled stages are split."""


class Closure(NamedTuple):
    """A function of the state, with the values of all its other inputs."""

    traced: Traced
    fixed: list[Any]


def users_inverse(given: Arguments) -> Any:
    """The function that approximates `(M - shift J)⁻¹`, or equals it."""
    solver = given.linear_solver
    return given.preconditioner if solver is None or _is_lineax(solver) else solver


def _is_lineax(solver: Any) -> TypeGuard[lx.AbstractLinearSolver]:
    return isinstance(solver, lx.AbstractLinearSolver)


def check_options(given: Arguments, tableau: Tableau) -> None:
    solver: Any = given.linear_solver
    preconditioner = given.preconditioner
    if (
        solver is not None
        and not _is_lineax(solver)
        and (isinstance(solver, type) or not callable(solver))
    ):
        raise ValueError(
            f"Unknown `linear_solver` {solver!r}. Valid values are None, lineax solvers such as "
            "`lineax.LU()` or `lineax.GMRES(rtol=1e-12, atol=1e-12)`, and a function "
            "`linear_solver(t, y, args, shift, v)`."
        )
    is_chosen = solver is not None or preconditioner is not None
    if (is_chosen or given.jac_sparsity is not None) and not method_of(tableau).implicit:
        names = (
            "`linear_solver` and `preconditioner` serve" if is_chosen else "`jac_sparsity` serves"
        )
        raise ValueError(
            f"{names} implicit stages, and {tableau.name} has none. Remove them, or use a `method` "
            "such as ESDIRK4."
        )
    if is_chosen and given.jac_sparsity is not None:
        raise ValueError(
            "`jac_sparsity` asks for the sparse LU, which takes no `linear_solver` or "
            "`preconditioner`. Remove one of them."
        )
    if solver is not None and preconditioner is not None and not takes_preconditioner(solver):
        raise ValueError(
            "A `preconditioner` needs a Krylov `linear_solver` that takes one: GMRES, BiCGStab or "
            "CG. Remove one of them, or pass `lineax.GMRES(...)`."
        )
    if isinstance(solver, lx.Triangular):
        raise ValueError(
            "`lineax.Triangular` cannot be the `linear_solver`, because nothing tells which "
            "triangle the Jacobian of `f` fills. Use `lineax.LU()`."
        )
    if tags_for(solver) and _is_coupled(tableau):
        raise ValueError(
            f"{tableau.name} solves its stages together, so their matrix lacks the structure that "
            f"the `linear_solver` {type(solver).__name__} needs. Use ESDIRK4 or DIRK3, or "
            "`lineax.LU()` or `lineax.GMRES(...)`."
        )


def _is_coupled(tableau: Tableau) -> bool:
    return any(len(block.stages) > 1 for block in method_of(tableau).blocks)


def choose_solver(
    given: Arguments,
    tableau: Tableau,
    layout: Layout,
    functions: Sequence[Closure],
    mass: ReadMass | None,
) -> LinearSolver:
    """Choose the linear solver, from the implicit part of `f` and any mass matrix."""
    size, is_dense = layout.size, mass is not None and mass.is_dense
    is_small = size <= (LARGEST_DIRECT_WITH_MASS if is_dense else LARGEST_DIRECT)
    general = ByLineax(lx.LU() if is_small else default_krylov(layout.dtype, False))
    shifts, adaptive, chosen = _shifts(tableau), given.rtol is not None, _chosen(given, layout)
    pattern = None if given.jac_sparsity is None else read_pattern(given.jac_sparsity, layout)

    def sparse(shifts: tuple[complex, ...] | None) -> Inverse | None:
        if shifts is None or is_dense or (pattern is None and size <= LARGEST_KEPT_DENSE):
            return None
        rows = mass and mass.constraints
        constraints = np.concatenate(rows)[real_entries(layout)] if rows else np.zeros(size, bool)
        found = _analysed(_Structure(functions, pattern, constraints))
        return found and BySparseSplit(shifts, size, *found)

    # A fixed step cannot shrink, so it keeps the full Newton iteration, which is more robust.
    splits = is_small and adaptive and _is_coupled(tableau)
    portable = chosen or (BySplit(shifts, size) if splits and shifts else general)
    if chosen and users_inverse(given) is None:
        constraints = general = chosen
    else:
        constraints = (sparse((1.0,)) if mass and mass.is_dae else None) or general
    reads = _jacobian_reads(functions[0].traced, len(functions[0].fixed))
    inverse = chosen or sparse(shifts) or portable
    has_fft = any(x.primitive.name == "fft" for x in all_equations(functions[0].traced.jaxpr))
    return LinearSolver(inverse, constraints, reads, (portable, general), adaptive, has_fft)


def _chosen(given: Arguments, layout: Layout) -> Inverse | None:
    solver, preconditioned = given.linear_solver, given.preconditioner is not None
    if solver is None:
        return ByLineax(default_krylov(layout.dtype, True), True) if preconditioned else None
    return ByLineax(solver, preconditioned) if _is_lineax(solver) else ByUser()


def _shifts(tableau: Tableau) -> tuple[complex, ...] | None:
    """The eigenvalues of the implicit blocks, if those have enough eigenvectors."""
    found: list[complex] = []
    for a in {block.a: None for block in method_of(tableau).blocks if block.a}:
        if np.linalg.cond(np.linalg.eig(np.array(a))[1]) > WORST_EIGENVECTORS:
            return None
        for shift, *_ in modes_of(a):
            found += [shift] * all(abs(shift - x) > TOLERANCE for x in found)
    return tuple(found)


@functools.lru_cache(maxsize=128)
def _jacobian_reads(f: Traced, num_fixed: int) -> Literal["state", "time", "nothing"]:
    """Whether the Jacobian depends on the state, only on the time, or on nothing."""
    types = [x.aval for x in f.jaxpr.invars]
    if f.effects or f.has_checks or f.has_custom_vjp or may_jump(f.jaxpr, len(types) - num_fixed):
        return "state"

    def change(inputs: list[Any], tangents: list[Any]) -> Any:
        run = functools.partial(jax.core.eval_jaxpr, f.jaxpr, [], *inputs[:num_fixed])
        return jax.jvp(run, inputs[num_fixed:], tangents)[1]

    jaxpr = jax.make_jaxpr(change)(types, types[num_fixed:]).jaxpr
    used = pe.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]
    if any(used[num_fixed : len(types)]):
        return "state"
    return "time" if used[num_fixed - 1] else "nothing"


class _Structure:
    """The key of a sparsity pattern: the functions, with the indices and zeros of their values."""

    def __init__(self, functions: Sequence[Closure], pattern: Any, constraints: np.ndarray) -> None:
        self.functions = [Closure(x.traced, list(map(_if_known, x.fixed))) for x in functions]
        self.pattern, self.constraints = pattern, constraints
        arrays = [y for x in self.functions for y in x.fixed]
        arrays += [constraints, *(() if pattern is None else (pattern.indptr, pattern.indices))]
        self._key = tuple(x.traced for x in functions), tuple(map(_digest, arrays))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Structure) and other._key == self._key


def _if_known(value: Any) -> np.ndarray | None:
    is_here = not is_traced(value) and getattr(value, "is_fully_addressable", True)
    if value is None or not is_here or not jnp.isdtype(jnp.result_type(value), ("numeric", "bool")):
        return None
    with jax.transfer_guard("allow"):
        return np.asarray(value)


def _digest(array: np.ndarray | None) -> Hashable:
    if array is None:
        return None
    return (array if array.dtype.kind in "iu" else np.packbits(array != 0)).tobytes()


@functools.lru_cache(maxsize=16)
def _analysed(structure: _Structure) -> tuple[Any, np.ndarray] | None:
    """The elimination and the colours of `M - shift J`, if it is sparse."""
    from scipy import sparse  # It is slow to import, as are these.

    from .._linear.sparse.colouring import colours_of
    from .._linear.sparse.elimination import eliminate
    from .._linear.sparse.pattern import jacobian_pattern

    (f, *product), jacobian, size = (
        structure.functions,
        structure.pattern,
        len(structure.constraints),
    )
    structure.functions = []  # The cache need not hold their arrays.
    is_asked, identity = jacobian is not None, sparse.eye_array(size, dtype=bool, format="csr")
    jacobian = jacobian if is_asked else jacobian_pattern(f.traced.jaxpr, f.fixed)
    mass = jacobian_pattern(product[0].traced.jaxpr, product[0].fixed) if product else identity
    if jacobian is None or mass is None:
        return None
    pattern = jacobian + mass
    if np.diff(pattern.indptr).max() > MOST_COLOURS and not is_asked:
        return None
    # In a short step the mass matrix dominates, but for the constraints.
    rows = sparse.diags_array(structure.constraints, dtype=float)
    candidates = sparse.csr_array(((identity - rows) @ mass + rows @ jacobian) != 0, dtype=float)
    plan = eliminate(pattern, 2 * candidates - candidates.multiply(identity))
    if plan is None or not (is_asked or len(plan.fill.pivots) <= SPARSE_SHARE * size**2):
        return None
    return plan, colours_of(pattern)
