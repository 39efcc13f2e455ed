"""The targets through which XLA calls our programs, and through which those report to Python.

A call carries its modules' text as an attribute. XLA *instantiates* the call when it compiles or
loads an executable, and tells us when it drops that executable. So the persistent cache cannot pair
the wrong code, and code lives as long as an executable needs it. LLVM starts on a text as soon as
it is written, while Python traces the next sweep.
"""

import base64
import collections
import ctypes
import functools
import hashlib
import math
import pickle
import threading
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.interpreters import mlir

from ..code import Unsupported
from . import abi, threads
from .machine import MachineCode

TARGET, HOST_TARGET = "relaxad_native_3", "relaxad_host_1"
"""The name of our custom call. Its number changes with what a call may assume of the process that
loads it."""
ENTRY = "run"
"""The name of a program's function. It takes pointers to the inputs and the outputs, a task and a
worker."""
MOST_IDLE = 8
"""The most programs that are kept though no executable uses them, in case they are compiled
again."""
FEW_NUMBERS = 128
"""The most numbers in a result that counts as short. XLA finishes a program of under 1,000
operations before it returns, and this allows eight for each."""
_MARK = "relaxad.is_native"
_REGISTERING = threading.Lock()


def _packed(content: bytes) -> str:
    return base64.b64encode(zlib.compress(content, 1)).decode()


def _unpacked(attribute: bytes) -> bytes:
    return zlib.decompress(base64.b64decode(attribute))


class _Runtime:
    """The handlers, and the programs that they have loaded."""

    def __init__(self) -> None:
        self.handlers = MachineCode([abi.HANDLERS + threads.SHARING], quickly=True)
        self.programs: collections.OrderedDict[bytes, tuple[MachineCode, list, list[int]]]
        self.programs = collections.OrderedDict()
        """Each with a `%Program` for every call that was instantiated from it, and its counts."""
        callbacks = {"instantiate": self._instantiate, "host": _run_on_host}
        self._callbacks = {name: abi.as_handler(x) for name, x in callbacks.items()}
        for name, callback in self._callbacks.items():
            abi.words(self.handlers.address(name))[0] = ctypes.cast(callback, ctypes.c_void_p).value
        self._type_name = ctypes.create_string_buffer(TARGET.encode())
        self._type_info = abi.struct(self.handlers.address("release"))
        self._lock = threading.Lock()

    def _instantiate(self, frame: abi.CallFrame) -> int:
        with self._lock:
            type_id = self.handlers.address("type_id")
            name, info = map(ctypes.addressof, (self._type_name, self._type_info))
            is_new = not abi.words(type_id)[0]
            if is_new and (error := frame.ask(abi.TYPE_REGISTER, name, len(TARGET), type_id, info)):
                return error
            state = self._load(frame.attribute)
            return frame.ask(abi.STATE_SET, frame.context, abi.INSTANTIATE, type_id, state)

    def prepare(self, attribute: bytes) -> None:
        """Start compiling. This raises if LLVM refuses the text, while XLA can still take over."""
        with self._lock:
            self._program(attribute)
            self._free_idle()

    def _program(self, attribute: bytes) -> tuple[MachineCode, list, list[int]]:
        key = hashlib.sha256(attribute).digest()
        if key not in self.programs:
            header, *texts = _unpacked(attribute).decode().split("\0")
            quickly, *counts = map(int, header.split())
            self.programs[key] = MachineCode(texts, bool(quickly)), [], counts
        self.programs.move_to_end(key)
        return self.programs[key]

    def _load(self, attribute: bytes) -> int:
        """The address of a new `%Program`."""
        code, users, counts = self._program(attribute)
        users.append(user := (abi.Word * 4)(code.address(ENTRY), 0, *counts))
        self._free_idle()
        return ctypes.addressof(user)

    def _free_idle(self) -> None:
        for _, users, _ in self.programs.values():
            users[:] = [user for user in users if not user[1]]
        idle = [key for key, (_, users, _) in self.programs.items() if not users]
        for key in idle[: max(len(idle) - MOST_IDLE, 0)]:
            self.programs.pop(key)[0].close()


def _run_on_host(frame: abi.CallFrame) -> int:
    function, dtypes = pickle.loads(_unpacked(frame.attribute))
    contents = (ctypes.string_at(frame.input(i), x.itemsize) for i, x in enumerate(dtypes))
    scalars = (np.frombuffer(content, x)[0] for content, x in zip(contents, dtypes, strict=True))
    ctypes.c_bool.from_address(frame.output(0)).value = bool(function(*scalars))
    return 0


def register() -> _Runtime | str:
    """Register the handlers with XLA. Returns the runtime, or why there is none."""
    with _REGISTERING:  # A cache alone lets threads in together, and XLA refuses all but the first.
        return _register_once()


@functools.cache
def _register_once() -> _Runtime | str:
    try:
        runtime = _Runtime()
        # XLA may call it for as long as the process lives, so Python must never collect it.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(runtime))
        program, host = (
            jax.ffi.pycapsule(runtime.handlers.address(f"handle_{x}")) for x in ("program", "host")
        )
        jax.ffi.register_ffi_target(TARGET, {"instantiate": program, "execute": program})
        jax.ffi.register_ffi_target(HOST_TARGET, host)
    except Unsupported as error:
        return str(error)
    except (RuntimeError, ValueError, TypeError) as error:
        return f"XLA refused its handler ({error})"
    return runtime


def prepared(texts: Sequence[str], tasks: int, workers: int) -> str:
    """The attribute that carries a program. LLVM starts on it at once."""
    quickly = bool(jax.config.values.get("jax_disable_most_optimizations"))
    program = _packed("\0".join([f"{quickly:d} {tasks} {workers}", *texts]).encode())
    runtime = register()
    assert isinstance(runtime, _Runtime)
    runtime.prepare(program.encode())
    return program


def call(
    texts: Sequence[str],
    outputs: Sequence[Any],
    inputs: Sequence[Any],
    tasks: int,
    workers: int,
    donated: Sequence[int],
) -> list[Any]:
    """Stage a program that runs once for each task, on up to so many threads."""
    program = prepared(texts, tasks, workers)
    # XLA lets a call overwrite an input if that is an output too.
    aliases = tuple((position, len(outputs) + i) for i, position in enumerate(donated))
    types = (*outputs, *(jax.typeof(inputs[position]) for position in donated))
    found = program_call.bind(*inputs, program=program, outputs=types, aliases=aliases)
    return found[: len(outputs)]


def _lower_program(context: Any, *inputs: Any, program: str, outputs: Any, aliases: Any) -> Any:
    context.module_context.module.operation.attributes[_MARK] = ir.UnitAttr.get()
    lower = jax.ffi.ffi_lowering(TARGET, operand_output_aliases=dict(aliases))
    return lower(context, *inputs, program=program)


def can_call_host(module: Any, numbers: int) -> bool:
    """Whether a module has native code, and is so short that XLA finishes it before it returns."""
    if _MARK not in module.module.operation.attributes:
        return False
    signature = module.symbol_table["main"].type
    arrays = [x for x in (*signature.inputs, *signature.results) if isinstance(x, ir.ShapedType)]
    return numbers + sum(math.prod(x.shape) for x in arrays) <= FEW_NUMBERS


def lower_host_call(context: Any, *scalars: Any, function: Callable[..., Any]) -> Any:
    content = pickle.dumps((function, [x.dtype for x in context.avals_in]))
    return jax.ffi.ffi_lowering(HOST_TARGET)(context, *scalars, function=_packed(content))


program_call = Primitive("relaxad_native")
program_call.multiple_results = True
program_call.def_abstract_eval(lambda *_, outputs, **__: outputs)
mlir.register_lowering(program_call, _lower_program)
