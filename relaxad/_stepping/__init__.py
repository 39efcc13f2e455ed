"""One time step, its tangent and its adjoint, and the features that take part in them.

`attempt.py` has the sequence, and `derivatives.py` its tangent and adjoint. The sweeps know a kind
of step only by its traits, such as whether it moves the solution or lands on a target.
`_inputs/features.py` chooses each feature of the `Plan`:

| field | base class, which does nothing | the others | field of `State` |
|---|---|---|---|
| `control` | `StepControl`: fixed steps | `AdaptiveSteps`, with a `Controller` | `control` |
| `saving` | `Saving` | `SideSteps`, `EachStep`, `Interpolated` | `saved` |
| `nodes` | the same, for dense output | `EachStep` | `nodes` |
| `jumps` | `Jumps`, with a count of zero | | `piece` |
| `switches` | `Switches` | `FoundSwitches` | `modes`, `switches` |
| `events` | `Events` | `EventList` | `events` |
| `constraints` | `Constraints`: an ODE | `AlgebraicConstraints` | |
| `correction` | `Plain` | `Relaxer`, `Projector`, `RelaxOrProject` | `warm_start` |

The derivative sweeps take two more objects of this kind: an `Audit` of their errors, and the
`Sources` of the paper's linear systems.
"""
