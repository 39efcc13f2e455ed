"""Choosing who compiles a sweep: our native back end, or XLA."""

import abc
import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxtyping import Array

from .constructs.loop import Backend
from .native.code import Unsupported
from .native.compiler import warn_of_defect
from .native.cpu.target import CPU
from .native.destination import Destination
from .native.target import Workload
from .reports import compiling
from .shards import Shards
from .sweep_cache import kept_on_disk
from .xla.launches import in_few_kernels
from .xla.tuning import tuned_for

LARGEST_REPLICATED = 64
"""The most entries of a state that each device solves by itself. XLA shares out a larger one."""
_NO_HOST = "native code cannot show progress or make a callback"


class Job(NamedTuple):
    """What the choice needs to know of a computation."""

    backend: Backend
    """The back end that the user has asked for."""
    calls_host: bool
    scalar: Array
    """An operand with one number for each member, which shows their count and their devices."""
    copies: int
    """The number of states that one member works on at once."""
    is_divisible: bool
    """Whether each member can run apart from the others."""
    workload: Callable[[], Workload]
    """Estimates its size, which must be known."""
    origin: Any
    """An object that all sweeps of one call of `solve` share, so that the call warns only once."""


class Computation(abc.ABC):
    """A function that either back end can compile."""

    @abc.abstractmethod
    def name(self, operands: Any) -> str:
        """Its name in the log."""

    @abc.abstractmethod
    def job(self, operands: Any) -> Job:
        """Describe it for the choice."""

    @abc.abstractmethod
    def natively(self, operands: Any, where: Destination) -> Any:
        """Stage it as calls of native code, or raise `Unsupported`."""

    @abc.abstractmethod
    def on_xla(self, operands: Any, where: Destination) -> Any:
        """Stage it as JAX's own operations."""


def run_on_backend(sweep: Computation, operands: Any, where: Destination) -> Any:
    """Stage a sweep natively if that is possible and likely to be faster, and else for XLA."""
    job, name, defect = sweep.job(operands), sweep.name(operands), None
    try:
        if (reason := why_not_native(job, where)) is None:
            with compiling(name, None), tuned_for("native"):
                return _by_native(sweep, operands, where)
    except Unsupported as error:
        if job.backend == "native":
            raise ValueError(
                f'`backend="native"` cannot serve this solve, because {error}. With '
                '`backend="auto"`, the default, XLA runs it.'
            ) from None
        reason = f"native code cannot serve it: {error}"
    except Exception as error:
        if job.backend == "native":
            raise
        defect, reason = error, "the native compiler has failed"
    with compiling(name, reason):
        found = _by_xla(sweep, operands, where)  # An error in the user's code recurs here.
    if defect is not None:
        _warn_once(defect, job.origin)
    return found


def why_not_native(job: Job, where: Destination) -> str | None:
    """The reason not to try native code, if there is one."""
    if job.backend == "xla":
        return 'it was given `backend="xla"`'
    if job.scalar.ndim and not (job.is_divisible or where.is_one_cpu):
        return "one thread would do the work of all members"
    if job.backend == "native":
        return None
    if any(map(jax.export.is_symbolic_dim, (job.scalar.size, job.copies))):
        return "the size of a batch is left open"
    return _NO_HOST if job.calls_host else where.obstacle or _why_unsuited(job, where)


def _why_unsuited(job: Job, where: Destination) -> str | None:
    """The reason why XLA is the faster, if it is."""
    work, shards = job.workload(), where.mesh and Shards.of(where.mesh, job.scalar)
    if shards and shards.devices == 1 < where.devices and work.state > LARGEST_REPLICATED:
        return "several devices may share its state"
    if work.cost.unknown:
        return f"native code has no rule for its operation `{work.cost.unknown}`"
    return where.target.why_unsuited(work)


def _by_native(sweep: Computation, operands: Any, where: Destination) -> Any:
    target, staged = where.target, functools.partial(sweep.natively, where=where)
    if reason := _NO_HOST if sweep.job(operands).calls_host else target.why_unavailable():
        raise Unsupported(reason)
    is_kept = target is CPU and where.mesh is None
    return kept_on_disk(staged, operands, sweep) if is_kept else staged(operands)


def _by_xla(sweep: Computation, operands: Any, where: Destination) -> Any:
    staged = functools.partial(sweep.on_xla, where=where)
    with tuned_for("gpu" if where.is_gpu else "cpu"):
        if where.is_gpu and where.mesh is None:
            return in_few_kernels(staged, operands, sweep.job(operands).scalar.size)
        return staged(operands)


_warned: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


def _warn_once(error: Exception, origin: Any) -> None:
    """Say that XLA takes over after an unexpected error, once for each `origin`."""
    if id(origin) not in _warned:
        warn_of_defect(error)
        _warned[id(origin)] = origin
