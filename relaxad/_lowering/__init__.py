"""The time loop, and the few constructs through which the formulas reach a back end.

Each construct has one meaning. How it runs natively, on XLA and on a GPU is decided here and below.

| construct | says | natively | on XLA |
|---|---|---|---|
| `Loop.run` | step until all members finish | one loop | one loop, with packed scalars |
| `anyone`, `longest` | members agree on a test | over one thread's members | over all members |
| `branch`, `update_if` | only if some member needs it | a branch | a branch, or a loop of one |
| `iterate`, `if_any`, `fall_back` | a GPU may do without | a loop or branch | the same on a CPU |
| `shared`, `rounded_once`, `before_sum` | several read this value | nothing | a barrier |
| `map_calls`, `partly_reduced` | these are independent | one by one | batched or looped, by size |

The formulas import nothing of `_xla/`, and a test holds them to that.
"""
