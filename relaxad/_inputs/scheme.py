"""The options that choose what is done to each Runge-Kutta step."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.traced import Traced
from .._methods.tableau import Tableau, method_of
from .._relaxation.correction import Correction, Plain
from .._relaxation.default import RelaxOrProject
from .._relaxation.entropies import Conserved, SquaredNorm
from .._relaxation.gamma.relaxer import Relaxer
from .._relaxation.gamma.search import Search
from .._relaxation.projection.laws import Law
from .._relaxation.projection.projector import Projector
from .._stepping.clock import Timing
from .arguments import Arguments
from .functions import undeclared
from .options import choice


class Scheme(NamedTuple):
    """The options that decide how a solve keeps its laws."""

    relaxation: str
    linearization: str
    laws: tuple[Any, ...]
    """The laws that are used."""
    order: int
    bisect: bool
    bounds: tuple[float, float]
    skips: bool
    may_project: bool
    """Whether the relaxation was left open, and no option is about `γ`."""

    @property
    def timing(self) -> Timing:
        stretches = self.relaxation == "rrk"
        return Timing(stretches, follows_gamma=stretches and self.linearization == "proper")

    def correction(self, traced: Sequence[Traced]) -> Correction:
        laws = tuple(
            Law(
                size=math.prod(program.shapes[0]),
                conserved=isinstance(law, Conserved),
                quadratic=type(undeclared(law)) is SquaredNorm,
                is_scalar=not program.shapes[0],
            )
            for law, program in zip(self.laws, traced, strict=True)
        )
        if self.relaxation == "none":
            return Plain(())
        if self.relaxation == "projection":
            return Projector(laws, self.skips)
        (law,) = laws
        search = Search(
            law.conserved, law.quadratic, self.order, self.bisect, self.bounds, self.skips
        )
        if self.may_project and not law.quadratic:
            return RelaxOrProject(laws, search, frozen=False)
        return Relaxer(laws, search, frozen=self.linearization == "frozen_gamma")


def laws_of(entropy: Any) -> tuple[Any, ...]:
    if isinstance(entropy, Conserved) and _is_list(entropy):
        return tuple(map(Conserved, laws_of(entropy.entropy)))
    laws: Any = entropy if _is_list(entropy) else [] if entropy is None else [entropy]
    return tuple(laws)


def _is_list(entropy: Any) -> bool:
    return isinstance(undeclared(entropy), list | tuple) and not callable(undeclared(entropy))


def read_scheme(given: Arguments, tableau: Tableau) -> Scheme:
    laws, relaxation = laws_of(given.entropy), given.relaxation
    if relaxation is None:
        relaxation = "none" if not laws else "projection" if _is_list(given.entropy) else "rrk"
    relaxation = choice("relaxation", relaxation, "rrk", "idt", "none", "projection")
    scheme = Scheme(
        relaxation=relaxation,
        linearization=choice(
            "linearization", given.linearization, "proper", "frozen_gamma", "frozen_last_step"
        ),
        laws=() if relaxation == "none" else laws,
        order=tableau.order,
        bisect=choice("root_finder", given.root_finder, "newton", "bisection") == "bisection",
        bounds=_gamma_bounds(given.gamma_bounds),
        skips=choice("on_no_root", given.on_no_root, "fail", "unrelaxed") == "unrelaxed",
        may_project=given.relaxation is None and _can_project(tableau),
    )
    if scheme.linearization != "proper" or scheme.bisect or scheme.bounds != Arguments.gamma_bounds:
        scheme = scheme._replace(may_project=False)
    if relaxation == "projection":
        _check_projection(scheme, tableau)
    if relaxation != "none":
        _check_laws(scheme, tableau)
    return scheme


def _can_project(tableau: Tableau) -> bool:
    return tableau.order >= 2 and method_of(tableau).step_stages >= 2


def _check_projection(scheme: Scheme, tableau: Tableau) -> None:
    if scheme.linearization != "proper" or scheme.bisect:
        name = "root_finder" if scheme.bisect else "linearization"
        raise ValueError(
            f'This `{name}` is about γ, and `relaxation="projection"` has none. Remove it, or keep '
            'one law with `relaxation="rrk"`.'
        )
    if not _can_project(tableau):
        raise ValueError(
            "Projection needs a `method` of order two or more, with two stages or more, whose "
            f"slopes give it a direction; got {tableau!r}. Use `relaxad.RK2` or `relaxad.Gauss4`."
        )


def _check_laws(scheme: Scheme, tableau: Tableau) -> None:
    if not scheme.laws:
        raise ValueError(
            f'`relaxation="{scheme.relaxation}"` needs an entropy. Pass `entropy=`, a function '
            '`entropy(y, args)`, or set `relaxation="none"`.'
        )
    if len(scheme.laws) > 1 and scheme.relaxation != "projection":
        raise ValueError(
            f'`relaxation="{scheme.relaxation}"` keeps one law, but `entropy` lists '
            f'{len(scheme.laws)}. Use `relaxation="projection"`, the default for a list.'
        )
    if tableau.order < 2:
        raise ValueError(
            f"Relaxation needs a `method` of order two or more, but {tableau.name} is first-order, "
            'so γ is not near one. Use `relaxad.RK2` or higher, or set `relaxation="none"`.'
        )
    if min(tableau.b) < 0 and not all(isinstance(law, Conserved) for law in scheme.laws):
        warnings.warn(
            f"{tableau.name} has a negative weight, so a dissipated entropy may grow in a step. "
            "For that guarantee use a method such as RK4, BS5 or Radau5. If `f` conserves the "
            "entropy, declare it with `relaxad.Conserved`.",
            stacklevel=6,
        )


def _gamma_bounds(bounds: Any) -> tuple[float, float]:
    try:
        low, high = map(float, bounds)
    except (TypeError, ValueError):
        low = high = np.nan
    if not 0 < low < 1 < high < np.inf:
        raise ValueError(
            f"`gamma_bounds` must be two finite numbers with 0 < low < 1 < high, not {bounds!r}."
        )
    return low, high
