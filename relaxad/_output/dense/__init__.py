"""Dense output: `Solution.evaluate`, from the nodes that a solve has kept.

| files | job |
|---|---|
| `output`, `stored` | what a solution keeps for `evaluate`, and the checks of its times |
| `operation` | `evaluate` as an operation of the primitive. `vmap` over times lengthens the list |
| `nodes` | which step a time falls in |
| `steps` | the interpolant of that step, made again from its ends |
| `side_steps` | a step to each time: a stiff `f` would magnify a polynomial's errors |

With tolerances, the derivative of `evaluate` is that of a solve with its times as `saveat`, because
only a whole solve can be redone on finer steps. Otherwise JAX differentiates the interpolation and
the nodes apart. Inside the `f` of another solve, `evaluate` is plain JAX.
"""
