"""Telling the logger `relaxad` who compiles each sweep, why, and how long that takes."""

import contextlib
import functools
import logging
import threading
import time
from collections.abc import Iterator
from typing import Any

import jax

from .native.cpu.machine import wait_for_all

logger = logging.getLogger("relaxad")
_pending = threading.local()
"""Holds the `sweeps` that this thread has left to XLA since XLA last compiled."""


@contextlib.contextmanager
def compiling(sweep: str, reason: str | None) -> Iterator[None]:
    """Report a sweep that is compiled within. The `reason` is why that is not done natively."""
    if not logger.isEnabledFor(logging.INFO):
        yield
        return
    how = "to native code" if reason is None else f"with XLA, because {reason}"
    logger.info("Compiling the %s %s.", sweep, how)
    start = time.perf_counter()
    yield
    if reason is None:
        wait_for_all()
        logger.info("Compiled the %s to native code in %.2f s.", sweep, time.perf_counter() - start)
    else:
        logger.info("Traced the %s for XLA in %.2f s.", sweep, time.perf_counter() - start)
        _listen()
        vars(_pending).setdefault("sweeps", []).append(sweep)


@functools.cache
def _listen() -> None:
    """Report XLA's time once it is known. XLA compiles a sweep with the program around it."""

    def report(event: str, duration_secs: float, **_: Any) -> None:
        if event.endswith("backend_compile_duration") and (
            sweeps := vars(_pending).pop("sweeps", 0)
        ):
            names = " and the ".join(sweeps)
            logger.info("XLA compiled the program with the %s in %.2f s.", names, duration_secs)

    jax.monitoring.register_event_duration_secs_listener(report)
