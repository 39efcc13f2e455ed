"""From LLVM's text to code that this process can call."""

import concurrent.futures
import functools
from typing import Any

from ..llvm import binding, optimize, parsed
from . import library


@functools.cache
def _features() -> str:
    try:
        return binding().get_host_cpu_features().flatten()
    except RuntimeError:
        return ""


def lanes_for(itemsize: int) -> int:
    """The numbers in a register. One of 16 bytes is used in pairs, to keep the processor busy."""
    return (64 if "+avx512f" in _features() else 32) // itemsize


def _host_machine(level: int) -> Any:
    llvm, features = binding(), _features()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=features, opt=level, jit=True
    )


class MachineCode:
    """A module, which is checked at once and then compiled while the caller goes on.

    `quickly` compiles it several times sooner, into slower code.
    """

    def __init__(self, text: str, quickly: bool) -> None:
        llvm, machine = binding(), _host_machine(0 if quickly else 1)
        # A context of its own takes the module's constants and types with it when it goes.
        self._context = llvm.create_context()
        module = parsed(text, machine, self._context)
        for function in module.functions:
            if function.name.startswith(library.PREFIX):
                llvm.add_symbol(function.name, library.address(function.name))
        thread = concurrent.futures.ThreadPoolExecutor(1)  # A shared one would not survive a fork.
        self._engine = thread.submit(_compiled, module, machine)
        thread.shutdown(wait=False)

    def address(self, name: str) -> int:
        return self._engine.result().get_function_address(name)

    def close(self) -> None:
        self._engine.result().close()
        self._context.close()


def _compiled(module: Any, machine: Any) -> Any:
    optimize(module, machine)
    engine = binding().create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine
