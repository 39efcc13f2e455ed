"""The linear systems of implicit stages: their matrix, its inverses, and exact solves.

`_inputs/linear_solver.py` chooses a `LinearSolver` once, from the options and the trace of `f`.

| files | job |
|---|---|
| `system` | when factors are renewed, and a solve that is exact for a derivative |
| `stage_matrix` | a block's equations and their matrix, as functions |
| `inverses`, `by_lineax` | the user's function, a dense or sparse LU, or lineax |
| `iterative` | iterative refinement, and a Krylov method around a rough inverse |
| `sparse/` | a Jacobian's pattern from a trace, its colours, and a sparse LU |

Each sweep hands its factors from step to step. They are never on the tape or in a result, so a
lowering that has no native code can swap the solver. Only dense LU and QR are trusted. Any other
answer is refined on the true residual, so a loose tolerance costs time and not accuracy.
"""
