"""The way in: run a JAX function as one call of machine code."""

import concurrent.futures
import functools
import itertools
import warnings
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import jax
import jax.core
import numpy as np
from jax.interpreters import partial_eval as pe

from . import abi, control, entry, ffi, fourier, sparse_products  # noqa: F401 (They enter rules.)
from .calls import count_calls, define
from .code import Module, Style, Unsupported
from .ensembles import Ensemble, call_for_each
from .equations import evaluate, type_of

# An executable may be loaded before anything is solved. But until JAX has started, a refusal would
# keep it from starting, so an unknown version waits for the first solve, which can catch that.
if abi.is_known_version():
    ffi.register()


def natively(
    function: Callable[..., Any],
    *arguments: Any,
    style: Style = Style(),  # noqa: B008
    ensemble: Ensemble | None = None,
    donated: Sequence[Any] = (),
) -> Any:
    """`function(*arguments)`, for pytrees of arrays, while a program is traced for one CPU.

    With an `ensemble`, the function is that of one member, as for `jax.vmap`. Without one, it may
    overwrite the arguments that are `donated`, which XLA copies only if it still needs them.

    The result cannot be transformed. Raises `Unsupported` before anything is staged.
    """
    if reason := why_unavailable():
        raise Unsupported(reason)
    return _staged(function, arguments, style, ensemble, donated)


def _staged(
    function: Callable[..., Any],
    arguments: Sequence[Any],
    style: Style,
    ensemble: Ensemble | None,
    donated: Sequence[Any],
) -> Any:
    own = ensemble.of_one(arguments) if ensemble else arguments
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*own)
    if closed.effects:
        raise Unsupported("it can neither call back to Python nor use a `jax.Ref`")
    jaxpr, used = pe.dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals))
    program, module = SimpleNamespace(jaxpr=jaxpr, consts=closed.consts), Module(style)
    count_calls(module, program)
    with np.errstate(all="ignore"):  # Constants fold as the machine would compute them.
        if ensemble:
            results = call_for_each(module, program, ensemble, arguments, used, shapes)
            pairs = zip(results, ensemble.out_axes(shapes), strict=True)
            results = [sum_in_order(x, [0]) if axis is None else x for x, axis in pairs]
        else:
            inputs = list(itertools.compress(jax.tree.leaves(arguments), used))
            own = [i for i, x in enumerate(inputs) if any(x is y for y in donated)]
            types = [(type_of(jax.typeof(x)), False) for x in inputs]
            name, _ = define(module, functools.partial(evaluate, program), types, own)
            results = entry.call(module, name, inputs, closed.out_avals, donated=own)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def warn_of_defect(error: Exception) -> None:
    """Say that XLA takes over, after an error that is not `Unsupported`."""
    warnings.warn(
        f"relaxad.solve: the native compiler failed ({type(error).__name__}: {error}), so XLA "
        "compiles this solve. The results are the same, but may take longer. Please report this "
        f'with your version of JAX, {jax.__version__}. `backend="xla"` silences it.',
        stacklevel=1,
    )


def sum_in_order(x: Any, axes: Sequence[int]) -> Any:
    """XLA may split a sum among its threads, and then rounds according to their number."""
    if all(x.shape[axis] == 1 for axis in axes):
        return jax.lax.squeeze(x, axes)
    return natively(lambda x: jax.lax.reduce_sum(x, axes), x)


@functools.cache
def why_unavailable() -> str | None:
    """A first call, of a known result, shows that XLA takes our handler."""
    if isinstance(target := ffi.register(), str):
        return target
    trial = jax.jit(lambda x: _staged(lambda x: x + x, [x], Style(), None, ()))

    def run() -> int:
        with jax.transfer_guard("allow"), jax.disable_jit(False):
            return int(trial(jax.device_put(np.int32(21), jax.local_devices(backend="cpu")[0])))

    try:  # On the caller's thread, it would wait for all the work that is queued there.
        with concurrent.futures.ThreadPoolExecutor(1) as thread:
            found = thread.submit(run).result()
    except jax.errors.JaxRuntimeError as error:
        return f"XLA refused its handler ({error})"
    return None if found == 42 else "a trial program gave a wrong result"
