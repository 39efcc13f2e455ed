"""The linear systems of implicit stages: their matrix, its inverses, and exact solves.

`_inputs/linear_solver.py` chooses a `LinearSolver` once, from the options and the trace of `f`.

| files | job |
|---|---|
| `system` | when factors are renewed, and a solve that is exact for a derivative |
| `stage_matrix` | a block's equations and their matrix, as functions |
| `inverses`, `by_lineax` | the user's function, a dense or sparse LU, or lineax |
| `equilibration` | scaling a dense matrix whose rows are in very different units |
| `iterative`, `krylov` | iterative refinement, and a Krylov method around a rough inverse |
| `sparse/` | a Jacobian's pattern from a trace, its colours, and direct solves |

Each sweep hands its factors from step to step. They are never on the tape or in a result, so a
lowering that has no native code can swap the solver. Each answer is refined on the true residual,
entry by entry, so a loose tolerance or a poor choice of units costs time and not accuracy.
"""
