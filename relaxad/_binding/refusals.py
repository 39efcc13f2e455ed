"""Putting into the user's terms what JAX refuses while it compiles a sweep."""

import contextlib
from collections.abc import Iterator

_NO_FORWARD_MODE = (
    "relaxad.solve needs forward mode through its functions for `jvp`, for second derivatives, for "
    "implicit stages and for derivatives of events. One of them holds a `custom_vjp` whose "
    "backward rule cannot be transposed, because it is not linear in the cotangent (as when it "
    "clips) or calls back. Write it as a `custom_jvp`, or take a first derivative in reverse mode "
    "with an explicit `method` and no `event`."
)
_ORDERED_IN_RULE = (
    "relaxad.solve cannot keep the order of a callback that only a custom derivative rule makes. "
    "Pass `ordered=False` to it."
)


@contextlib.contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except TypeError as error:
        if "forward-mode autodiff (jvp) to a custom_vjp" in str(error):
            raise TypeError(_NO_FORWARD_MODE) from error
        raise
    except KeyError as error:
        if error.args and type(error.args[0]).__name__.endswith("Effect"):
            raise ValueError(_ORDERED_IN_RULE) from error
        raise
