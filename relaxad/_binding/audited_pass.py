"""One pass of derivative control, as an operation of its own.

It is bound only while a derivative is lowered, so no transform meets it. JAX lowers equal calls of
a primitive once, and the native back end compiles equal programs once.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from .._derivative_control import grid as grids
from .._derivative_control.passes import Pass, PassResult, Progress, run_pass
from .._stepping.events.event_list import blank_log
from .._stepping.operands import Wanted
from .._sweeps.orders import Request
from . import loads
from .backends import Load
from .ensembles import EACH, IN_GRID, Members
from .primitive import Operation


@dataclasses.dataclass(frozen=True)
class AuditedPass(Operation):
    """One pass. Its operands are the arrays of a `Request`, a `Progress` and a `Pass`."""

    wanted: Wanted
    solves: bool
    rows: int

    @classmethod
    def of(cls, request: Request, progress: Progress, this_pass: Pass) -> PassResult:
        plan, wanted, solves, inputs, limits, tape, *linear = request
        assert limits.grid is not None
        operation = cls(plan, wanted, solves, len(limits.grid.cells))
        limits = limits if tape is None else limits._replace(grid=None)  # Its steps are taken.
        return operation((inputs, limits, tape, *linear, progress, this_pass))

    def _request(self, operands: Any) -> Request:
        return Request(self.plan, self.wanted, self.solves, *operands[:-2])

    def run(self, operands: Any) -> PassResult:
        return run_pass(self._request(operands), operands[-2], operands[-1], self.rows)

    def load(self, operands: Any) -> Load:
        request = self._request(operands)
        load, given, result = loads.of_derivative(request, (request.num_together,))
        progress = Progress(*[EACH] * len(Progress._fields))._replace(global_errors=Members(2))
        shared = Members(0, (False,) * request.inputs.model.depth)
        found = PassResult(result, progress, IN_GRID, EACH, EACH)
        return load._replace(members=((*given, progress, shared), found))

    def blank(self, operands: Any) -> PassResult:
        request = self._request(operands)
        result, solution = loads.blank_derivative(request, (request.num_together,))
        t0, like = request.inputs.t0, request.limits.status
        grid = grids.of_cells(jax.lax.broadcast(jnp.zeros_like(t0), (self.rows, 3)), like)
        events = blank_log(self.plan, like) if self.plan.events.triggers else None
        return PassResult(result, operands[-2], grid, events, solution)
