"""One rule for each operation that has no inner program. Importing a module enters its rules."""

from . import elementwise, indexing, linear_algebra, reductions, shapes
from .table import RULES, Type, rule

__all__ = [
    "RULES",
    "Type",
    "elementwise",
    "indexing",
    "linear_algebra",
    "reductions",
    "rule",
    "shapes",
]
