"""Sparse matrices: their pattern from a trace, their colours, and their LU. It knows no ODEs.

The LU is our own because its factors must be plain arrays inside the compiled loop. SciPy's SuperLU
could be reached only by a callback, which would leave the sweep to XLA, and KLU is LGPL. SciPy
gives the order.

That LU is a chain of scalar steps, so without native code `bands.py` takes its place. JAX's own
`spsolve` cannot: it factors anew in each solve, and has no rule for `vmap`.
"""
