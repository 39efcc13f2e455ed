"""Tuning for XLA. None of it changes a result beyond roundoff.

`tuning.tuned_for` says for whom a program is traced. The last two files serve a GPU, and the
rewrites and barriers a CPU.

| files | job |
|---|---|
| `barriers` | keeps a value from being recomputed, or rounded in two ways |
| `rewrite` | runs a user's function with the next three |
| `products` | expands small products, so that the loop is one kernel |
| `powers` | takes a constant power such as `r ** -1.5` by products and a root |
| `trigonometry` | computes each sine once, and many float64 ones by a series that vectorizes |
| `branching` | gives all members of a `vmap` one flag, so that a rare branch stays rare |
| `packing` | loop scalars travel in two arrays, because each carried value compiles a kernel |
| `allocation` | leaves the tape unzeroed, where jaxlib allows it |
| `tuning` | that switch, and the sizes at which one form is the faster |
| `launches` | merges reductions and scalars, so that a GPU launches fewer kernels |
| `fields` | keeps the fields of a stacked state apart, for the same reason |

After a JAX upgrade, run the benchmark's part `xla-tuning`, and delete what no longer pays.
Do not force a loop into one kernel with `xla_cpu_small_call`: XLA then aborts on some programs.
"""
