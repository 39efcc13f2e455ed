"""Groups of columns that share no row, so that one product with a vector shows them all.

Source: Curtis, Powell and Reid, On the estimation of sparse Jacobian matrices (1974).
"""

import itertools
from typing import Any

import numpy as np
from scipy import sparse


def colours_of(pattern: Any) -> np.ndarray:
    """Colour the columns greedily, so that those of one colour share no row."""
    columns = sparse.csc_array(pattern)
    rows, taken, colours = columns.indices.tolist(), [0] * pattern.shape[0], []
    for start, stop in itertools.pairwise(columns.indptr.tolist()):
        barred = 0  # One bit for each colour.
        for row in rows[start:stop]:
            barred |= taken[row]
        free = ~barred & (barred + 1)
        for row in rows[start:stop]:
            taken[row] |= free
        colours.append(free.bit_length() - 1)
    return np.array(colours, np.int32)
