"""Checks of the options that name a choice."""

from typing import Any

import numpy as np


def choice(name: str, value: Any, *valid: str) -> Any:
    if not (isinstance(value, str) and value.lower() in valid):
        raise ValueError(
            f"Unknown `{name}` {value!r}. Valid values are {', '.join(map(repr, valid))}."
        )
    return value.lower()


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"Unknown `{name}` {value!r}. Valid values are True, False.")
    return bool(value)
