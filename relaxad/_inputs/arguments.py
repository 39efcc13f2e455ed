"""The arguments of `solve`, as given. This is the one place that lists them."""

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, ParamSpec, TypeAlias, TypeVar

import lineax as lx
from jaxtyping import ArrayLike, PyTree

from .._methods.tableau import Tableau
from .events import Event

LawFunction: TypeAlias = Callable[[Any, Any], ArrayLike]
InverseFunction: TypeAlias = Callable[[Any, Any, Any, Any, Any], PyTree]
Signature = ParamSpec("Signature")
Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Arguments:
    """`solve` has these fields as its signature, and its docstring explains them."""

    f: Callable[[Any, Any, Any], PyTree]
    y0: PyTree
    _: KW_ONLY
    t1: ArrayLike
    t0: ArrayLike = 0.0
    dt: ArrayLike | None = None
    args: Any = None
    entropy: LawFunction | Sequence[LawFunction] | None = None
    method: Tableau | str | Any = None
    relaxation: Literal["rrk", "idt", "projection", "none"] | None = None
    saveat: ArrayLike | Sequence[float] | Literal["steps"] | None = None
    linearization: Literal["proper", "frozen_gamma", "frozen_last_step"] = "proper"
    max_steps: int | None = None
    throw: bool = True
    checkpoints: int | None = None
    rtol: PyTree = None
    atol: PyTree = None
    dtmax: ArrayLike | None = None
    control_derivatives: bool = True
    jump_ts: ArrayLike | Sequence[float] | None = None
    root_finder: Literal["newton", "bisection"] = "newton"
    gamma_bounds: tuple[float, float] = (0.25, 2.0)
    on_no_root: Literal["fail", "unrelaxed"] = "fail"
    linear_solver: lx.AbstractLinearSolver | InverseFunction | None = None
    preconditioner: InverseFunction | None = None
    progress: bool = False
    event: Event | Sequence[Event] | None = None
    max_events: int | None = None
    save_fn: Callable[[Any, Any, Any], PyTree] | None = None
    dense: bool = False
    backend: Literal["auto", "native", "xla"] = "auto"
    jac_sparsity: Any = None
    mass_matrix: Any = None
    switches: Literal["find", "ignore"] = "find"


# Python's own message about a missing or unknown argument then names the right function.
Arguments.__init__.__qualname__ = "solve"


def takes_fields_of(
    collect: Callable[Signature, Arguments],
) -> Callable[[Callable[[Arguments], Result]], Callable[Signature, Result]]:
    """Give a function of `Arguments` their signature, for callers, `help` and type checkers."""

    def decorate(function: Callable[[Arguments], Result]) -> Callable[Signature, Result]:
        @functools.wraps(function)
        def spread(*positional: Signature.args, **named: Signature.kwargs) -> Result:
            return function(collect(*positional, **named))

        returns = function.__annotations__["return"]
        spread.__annotations__ = Arguments.__init__.__annotations__ | {"return": returns}
        signature = inspect.signature(collect).replace(return_annotation=returns)
        vars(spread)["__signature__"] = signature
        return spread

    return decorate
