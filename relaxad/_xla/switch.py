"""One switch for the tuning of a sweep's arithmetic."""

import contextlib

import jax

_tuned = jax.make_user_context(True)
"""It belongs to one thread, and is in the key of each of JAX's caches."""


def is_tuned() -> bool:
    return _tuned.value


def untuned() -> contextlib.AbstractContextManager:
    """Trace the plainest program, which is the one that the native back end compiles."""
    return _tuned(False)
