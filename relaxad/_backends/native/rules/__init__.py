"""One rule for each operation that has no inner program. Importing a module enters its rules.

To add an operation, run the solve with `backend="native"`, and the error names the primitive. If
it acts entry by entry, add a function of scalars to the table for its dtype in `elementwise.py`.
Otherwise write a rule. It gets the result's type, the operands, and the parameters that it names:

    @fusing_rule("rev")
    def _reverse(_: Type, x: Array, *, dimensions: Sequence[int]) -> Array:
        return x.reversed(dimensions)

Return a view if you can. Otherwise build the result with `mapped` or `tabulate`, or loop with
`steps`. These unroll for a small array and write a loop for a large one. A rule that only takes
views or calls `mapped` should be a `fusing_rule`, whose operands may still be recipes. To update an
operand, take `x.writable(...)`. Take a loop of independent iterations from `team()`, so that a
GPU's threads can share it. Then add the operation to `tests/native/test_native_rules.py`, which
compares it with XLA on edge cases: unrolled, in loops, in lanes and in kernels.
"""

from . import convolution, elementwise, indexing, linear_algebra, reductions, shapes
from .table import RULES, Type, rule

__all__ = [
    "RULES",
    "Type",
    "convolution",
    "elementwise",
    "indexing",
    "linear_algebra",
    "reductions",
    "rule",
    "shapes",
]
