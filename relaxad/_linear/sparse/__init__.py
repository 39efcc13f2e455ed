"""Sparse matrices: their pattern from a trace, their colours, and their LU. It knows no ODEs.

The LU is our own because its factors must be plain arrays inside the compiled loop. SciPy's SuperLU
could be reached only by a callback, which would leave the sweep to XLA, and KLU is LGPL. SciPy
gives the order.
"""
