"""Output: the states between the ends of steps, and the buffers that keep states.

There are two ways to such a state. The *interpolant* serves adaptive saves and dense output, and
its polynomial also serves the search for events. A *side step* is a step to the wanted time that
moves nothing. It serves the saves of fixed steps, and their dense output where no polynomial does.

| files | job |
|---|---|
| `polynomial`, `interpolant` | the states within one step, and moving them onto the laws |
| `saves/` | `saveat`: the kinds of `Saving` |
| `dense/` | `Solution.evaluate` |
"""
