"""Everything that leans on the habits of XLA. None of it changes a result beyond roundoff.

`tuning.tuned_for` says for whom a program is traced. The rewrites and barriers are a CPU's, and the
last two files a GPU's. After a JAX upgrade, run the benchmark to see that it all still pays.

| file | job |
|---|---|
| `barriers.py` | keeps a value from being recomputed, or rounded in two ways |
| `rewrite.py` | runs a user's function with the next three |
| `products.py` | expands products of up to 768 multiplications, so that the loop is one kernel |
| `powers.py` | takes a constant power such as `r ** -1.5` by products and a root |
| `trigonometry.py` | computes each sine once, and many float64 ones by a series that vectorizes |
| `branching.py` | gives all members of a `vmap` one flag, so that a rare branch stays rare |
| `packing.py` | loop scalars travel in two arrays, because each carried value compiles a kernel |
| `allocation.py` | leaves the tape unzeroed, where jaxlib allows it |
| `tuning.py` | that switch, and the sizes at which one form is the faster |
| `launches.py` | merges reductions and scalars, so that a GPU launches fewer kernels |
| `fields.py` | keeps the fields of a stacked state apart, for the same reason |

Do not force a loop into one kernel with the `xla_cpu_small_call` attribute: XLA then aborts the
process on some programs. These gain nothing measurable, or lose: expanding larger products or
sums, taking several steps between tests on a CPU, carrying `∇η` from step to step, taking the
first iteration for γ out of its loop, and not packing the scalars of a large ensemble. Holding an
ensemble's state as one array for each entry saves up to a third if `f` is written entry by entry,
but can double the time if it is not. Judge a rule on every mode of the benchmark's `equal-steps`:
unrolled sums, for one, pay in `jacfwd` and hardly in a gradient.
"""
