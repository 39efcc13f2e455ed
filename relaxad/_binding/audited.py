"""The two programs that an audited derivative runs, and runs again on finer steps.

They are bound only while a solve or a derivative is lowered, so no transform meets them. JAX lowers
equal calls of a primitive once, and the native back end compiles equal programs once.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from .._derivatives.examination import Examined, Standing, Turn, examine
from .._derivatives.orders import Request
from .._derivatives.refinement import Programs
from .._native.destination import Destination
from .._stepping import grid as grids
from .._stepping.march import blank_log
from .._stepping.plan import Inputs, Limits, Plan, Wanted
from .._sweeps.forward import blank_results, forward_sweep
from . import loads
from .backends import Load
from .ensembles import EACH, IN_GRID, Members
from .primitive import Operation


def programs(plan: Plan, inputs: Inputs, where: Destination) -> Programs:
    here = dataclasses.replace(plan, one_cpu=not where.obstacle)
    empty = functools.partial(grids.empty, here, inputs.t0, grids.num_rows(plan, inputs.t0.size))
    return Programs(lambda plan, *operands: _Recording(plan)(operands), _Pass.of, empty)


@dataclasses.dataclass(frozen=True)
class _Recording(Operation):
    def run(self, operands: tuple[Inputs, Limits]) -> Any:
        return forward_sweep(self.plan, *operands, record=True)

    def load(self, operands: tuple[Inputs, Limits]) -> Load:
        return loads.of_solve(*operands, record=True)

    def blank(self, operands: tuple[Inputs, Limits]) -> Any:
        return blank_results(self.plan, *operands, record=True)


@dataclasses.dataclass(frozen=True)
class _Pass(Operation):
    """Its operands are the arrays of a `Request`, the `Standing` and the `Turn`."""

    wanted: Wanted
    solves: bool
    rows: int

    @classmethod
    def of(cls, request: Request, standing: Standing, turn: Turn) -> Examined:
        plan, wanted, solves, inputs, limits, tape, *linear = request
        assert limits.grid is not None
        operation = cls(plan, wanted, solves, len(limits.grid.cells))
        limits = limits if tape is None else limits._replace(grid=None)  # Its steps are taken.
        return operation((inputs, limits, tape, *linear, standing, turn))

    def _request(self, operands: Any) -> Request:
        return Request(self.plan, self.wanted, self.solves, *operands[:-2])

    def run(self, operands: Any) -> Examined:
        return examine(self._request(operands), operands[-2], operands[-1], self.rows)

    def load(self, operands: Any) -> Load:
        request = self._request(operands)
        load, given, result = loads.of_derivative(request, (request.num_together,))
        standing = Standing(*[EACH] * len(Standing._fields))._replace(closings=Members(2))
        shared = Members(0, (False,) * request.inputs.model.depth)
        found = Examined(result, standing, IN_GRID, EACH, EACH)
        return load._replace(members=((*given, standing, shared), found))

    def blank(self, operands: Any) -> Examined:
        request = self._request(operands)
        result, solution = loads.blank_derivative(request, (request.num_together,))
        t0, like = request.inputs.t0, request.limits.status
        grid = grids.of_cells(jax.lax.broadcast(jnp.zeros_like(t0), (self.rows, 3)), like)
        events = blank_log(self.plan, like) if self.plan.events else None
        return Examined(result, operands[-2], grid, events, solution)
