"""The time loop, and the few constructs through which the formulas reach a back end.

Each construct has one meaning. How it runs natively and on XLA is decided here and below.

| construct | says | natively | on XLA |
|---|---|---|---|
| `Loop.run` | step until all members finish | one loop | one loop, with packed scalars |
| `anyone`, `longest` | members agree on a test | over one team's members | over all members |
| `branch`, `update_if` | only if some member needs it | a branch | a branch, or a loop of one |
| `iterate`, `fall_back` | search, and then search harder | a loop or branch | with packed scalars |
| `shared`, `rounded_once` | several read this value | nothing | a barrier |
| `in_turn`, `each_in_turn` | these call one long function | one by one | one loop |
| `one_by_one` | this has loops, and may be batched | a pair takes turns | batched |
| `partly_reduced` | sum a member's entries | a sum | a few slices, if the axis is short |

The formulas import nothing of `xla/`, and a test holds them to that.
"""
