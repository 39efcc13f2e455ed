"""From LLVM's text to code that this process can call."""

import concurrent.futures
import functools
import hashlib
import re
import threading
import weakref
from collections.abc import Sequence
from typing import Any

from .. import disk
from ..llvm import binding, optimize, parsed
from . import library


@functools.cache
def _features() -> str:
    try:
        return binding().get_host_cpu_features().flatten()
    except RuntimeError:
        return ""


def host() -> str:
    """All that machine code depends on, besides its text."""
    llvm = binding()
    processor = llvm.get_process_triple(), llvm.get_host_cpu_name(), _features()
    return f"{llvm.llvm_version_info} {processor}"


def lanes_for(itemsize: int) -> int:
    """How many numbers fill a SIMD register. Those of 16 bytes are used in pairs."""
    return (64 if "+avx512f" in _features() else 32) // itemsize


def _host_machine(level: int) -> Any:
    llvm, features = binding(), _features()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=features, opt=level, jit=True
    )


class _Object:
    """One module's machine code, from the disk or else compiled when it is first asked for."""

    def __init__(self, text: str, quickly: bool) -> None:
        llvm, self._machine = binding(), _host_machine(0 if quickly else 1)
        self._entry = disk.folder() and disk.entry(f"{host()} {quickly}\n{text}".encode())
        self._code, self._lock = disk.read(self._entry), threading.Lock()
        if self._code is None:
            # A context of its own takes the module's constants and types with it when it goes.
            self._context = llvm.create_context()
            self._module = parsed(text, self._machine, self._context)

    def code(self) -> bytes:
        with self._lock:
            if self._code is None:
                optimize(self._module, self._machine)
                self._code = self._machine.emit_object(self._module)
                self._module.close()
                self._context.close()
                disk.write(self._entry, self._code)
            return self._code


_objects: weakref.WeakValueDictionary[tuple[bytes, bool], _Object] = weakref.WeakValueDictionary()


def _object_for(text: str, quickly: bool) -> _Object:
    key = hashlib.sha256(text.encode()).digest(), quickly
    return _objects.get(key) or _objects.setdefault(key, _Object(text, quickly))


def wait_for_all() -> None:
    """Wait until LLVM has compiled all that it was given."""
    for x in list(_objects.values()):
        x.code()


class MachineCode:
    """Modules that call each other. They are checked at once, and compiled in the background.

    `quickly` compiles them several times sooner, into slower code.
    """

    def __init__(self, texts: Sequence[str], quickly: bool) -> None:
        self._objects = [_object_for(text, quickly) for text in texts]
        declared = rf"^declare .*?@({re.escape(library.PREFIX)}[\w.]+)"
        for name in {name for text in texts for name in re.findall(declared, text, re.M)}:
            binding().add_symbol(name, library.address(name))
        thread = concurrent.futures.ThreadPoolExecutor(1)  # A shared one would not survive a fork.
        self._engine = thread.submit(_linked, self._objects)
        thread.shutdown(wait=False)

    def address(self, name: str) -> int:
        return self._engine.result().get_function_address(name)

    def close(self) -> None:
        self._engine.result().close()


def _linked(objects: Sequence[_Object]) -> Any:
    llvm, codes = binding(), [x.code() for x in objects]
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _host_machine(0))
    for code in codes:
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine
