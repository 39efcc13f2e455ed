"""Finding the switches of `f` in its trace, and rewriting it so that a step can hold them.

A *site* is an equation whose result jumps as its operands follow the time or the state. Each entry
of it has a *mode*, such as the outcome of a comparison, which ends at one or two *surfaces*. A site
is a *switch* unless `f` is shown to be continuous there.

| files | job |
|---|---|
| `search` | the way in: from the functions to those with switches, and the plan's feature |
| `rules` | each kind of site: its heights, and the modes beyond them |
| `graph` | the values in `f`: how they move, and which sites they depend on |
| `scalars` | one entry of such a value, as a NumPy function of random numbers |
| `continuity` | tests on those numbers whether a value jumps |
| `programs` | `f` with its modes as an input, and the programs of the heights |
"""
