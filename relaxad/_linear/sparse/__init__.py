"""Sparse matrices: their pattern from a trace, their colours, and their LU. It knows no ODEs."""
