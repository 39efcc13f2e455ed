"""The one target through which XLA calls all our programs.

A call carries its program's text as an attribute. XLA *instantiates* the call when it compiles or
loads an executable, which is when the text becomes machine code, and tells us when it drops that
executable. So the persistent cache cannot pair the wrong code, a call that XLA prunes is never
compiled, and code lives as long as an executable needs it.

The layouts are those of `xla/ffi/api/c_api.h`, version 0.3, under `jax.ffi.include_dir()`.
"""

import base64
import collections
import contextlib
import ctypes
import functools
import hashlib
import pathlib
import re
import threading
import zlib
from collections.abc import Sequence
from typing import Any

import jax

from .code import Unsupported
from .machine import MachineCode

TARGET = "relaxad_native_1"
"""The number changes with what a program's text may assume of the process that loads it."""
ENTRY = "run"
"""A program's function. It takes a list of pointers: to each input, and then to each output."""
MOST_IDLE = 8
"""Programs that are kept though no executable uses them, in case they are compiled again."""
_VERSION, _NEWEST_SEEN = (0, 3), (0, 5)
_ERROR_CREATE, _TYPE_REGISTER, _STATE_SET, _STATE_GET = 6, 11, 13, 14
"""Positions in `XLA_FFI_Api`, in words."""
_INSTANTIATE, _INTERNAL_ERROR = 0, 13

_HANDLERS = f"""
%List = type {{ i64, i8*, i64, i8*, %Buffer** }}
%Buffer = type {{ i64, i8*, i32, i8* }}
%Frame = type {{ i64, %Extension*, i8* (%State*)**, i8*, i32, %List, %List }}
%Extension = type {{ i64, i32, i8*, %Metadata* }}
%Metadata = type {{ i64, i64, i8*, i32, i32, i32 }}
%State = type {{ i64, i8*, i8*, i32, i64*, %Program* }}
%Program = type {{ void (i8**)*, i64 }}
@type_id = global i64 0
@instantiate = global i8* (%Frame*)* null

define i8* @handle(%Frame* %frame.at) {{
start:
  %frame = load %Frame, %Frame* %frame.at
  %extension.at = extractvalue %Frame %frame, 1
  %is_extended = icmp ne %Extension* %extension.at, null
  br i1 %is_extended, label %extended, label %dispatch
extended:
  %kind.at = getelementptr %Extension, %Extension* %extension.at, i32 0, i32 1
  %kind = load i32, i32* %kind.at
  %is_query = icmp eq i32 %kind, 1
  br i1 %is_query, label %describe, label %dispatch
describe:
  %extension = load %Extension, %Extension* %extension.at
  %metadata = extractvalue %Extension %extension, 3
  store %Metadata {{ i64 48, i64 24, i8* null, i32 {_VERSION[0]}, i32 {_VERSION[1]}, i32 0 }},
        %Metadata* %metadata
  ret i8* null
dispatch:
  %stage = extractvalue %Frame %frame, 4
  %is_new = icmp eq i32 %stage, {_INSTANTIATE}
  br i1 %is_new, label %python, label %find
python:
  %callback = load i8* (%Frame*)*, i8* (%Frame*)** @instantiate
  %outcome = call i8* %callback(%Frame* %frame.at)
  ret i8* %outcome
find:
  %state.at = alloca %State
  %context = extractvalue %Frame %frame, 3
  %request = insertvalue %State {{ i64 48, i8* null, i8* null, i32 {_INSTANTIATE}, i64* @type_id,
                                  %Program* null }}, i8* %context, 2
  store %State %request, %State* %state.at
  %api = extractvalue %Frame %frame, 2
  %get.at = getelementptr i8* (%State*)*, i8* (%State*)** %api, i32 {_STATE_GET}
  %get = load i8* (%State*)*, i8* (%State*)** %get.at
  %error = call i8* %get(%State* %state.at)
  %failed = icmp ne i8* %error, null
  br i1 %failed, label %end, label %run
run:
  %inputs = extractvalue %Frame %frame, 5, 2
  %outputs = extractvalue %Frame %frame, 6, 2
  %count = add i64 %inputs, %outputs
  %pointers = alloca i8*, i64 %count
  %later = getelementptr i8*, i8** %pointers, i64 %inputs
  %arguments = extractvalue %Frame %frame, 5, 4
  %results = extractvalue %Frame %frame, 6, 4
  call void @collect(%Buffer** %arguments, i64 %inputs, i8** %pointers)
  call void @collect(%Buffer** %results, i64 %outputs, i8** %later)
  %state = load %State, %State* %state.at
  %program = extractvalue %State %state, 5
  %entry.at = getelementptr %Program, %Program* %program, i32 0, i32 0
  %entry = load void (i8**)*, void (i8**)** %entry.at
  call void %entry(i8** %pointers)
  br label %end
end:
  ret i8* %error
}}

define internal void @collect(%Buffer** %buffers, i64 %count, i8** %pointers) {{
start:
  br label %test
test:
  %i = phi i64 [0, %start], [%next, %copy]
  %is_inside = icmp slt i64 %i, %count
  br i1 %is_inside, label %copy, label %end
copy:
  %buffer.at = getelementptr %Buffer*, %Buffer** %buffers, i64 %i
  %buffer = load %Buffer*, %Buffer** %buffer.at
  %data.at = getelementptr %Buffer, %Buffer* %buffer, i32 0, i32 3
  %data = load i8*, i8** %data.at
  %place = getelementptr i8*, i8** %pointers, i64 %i
  store i8* %data, i8** %place
  %next = add i64 %i, 1
  br label %test
end:
  ret void
}}

; XLA calls this on any thread, even while Python shuts down, so it only leaves a mark.
define void @release(%Program* %program) {{
  %is_released = getelementptr %Program, %Program* %program, i32 0, i32 1
  store atomic i64 1, i64* %is_released release, align 8
  ret void
}}
"""

_Word = ctypes.c_size_t


def _struct(*fields: int) -> Any:
    """One of the header's structs. Each starts with its size and no extension."""
    return (_Word * (2 + len(fields)))((2 + len(fields)) * ctypes.sizeof(_Word), 0, *fields)


def _words(address: int) -> Any:
    return ctypes.cast(address, ctypes.POINTER(_Word))


def _call(api: int, position: int, *fields: int) -> int:
    """Returns XLA's error, or zero."""
    return ctypes.CFUNCTYPE(_Word, ctypes.c_void_p)(_words(api)[position])(_struct(*fields))


class _Target:
    """The handlers, and the programs that they have loaded."""

    def __init__(self) -> None:
        self.handlers = MachineCode(_HANDLERS, optimized=False)
        self._callback = ctypes.CFUNCTYPE(_Word, _Word)(self._instantiate)
        slot = _words(self.handlers.address("instantiate"))
        slot[0] = ctypes.cast(self._callback, ctypes.c_void_p).value
        self.programs: collections.OrderedDict[bytes, tuple[MachineCode, list]]
        self.programs = collections.OrderedDict()
        """Each with a `%Program` for every call that was instantiated from it."""
        self._type_info = _struct(self.handlers.address("release"))
        self._lock = threading.Lock()

    def _instantiate(self, frame: int) -> int:
        words = _words(frame)
        api, context, attributes = words[2], words[3], words[20]
        try:
            span = _words(_words(attributes)[0])
            with self._lock:
                return self._register_type(api) or _call(
                    api,
                    _STATE_SET,
                    context,
                    _INSTANTIATE,
                    self.handlers.address("type_id"),
                    self._load(ctypes.string_at(span[0], span[1])),
                )
        except BaseException as error:  # It cannot pass through XLA, but its text can.
            message = ctypes.create_string_buffer(f"relaxad's native back end: {error!r}".encode())
            return _call(api, _ERROR_CREATE, ctypes.addressof(message), _INTERNAL_ERROR)

    def _register_type(self, api: int) -> int:
        type_id, name = (
            self.handlers.address("type_id"),
            ctypes.create_string_buffer(TARGET.encode()),
        )
        if _words(type_id)[0]:
            return 0
        span = ctypes.addressof(name), len(TARGET)
        return _call(api, _TYPE_REGISTER, *span, type_id, ctypes.addressof(self._type_info))

    def _load(self, packed: bytes) -> int:
        """The address of a new `%Program`."""
        key = hashlib.sha256(packed).digest()
        if key not in self.programs:
            text = zlib.decompress(base64.b64decode(packed)).decode()
            self.programs[key] = MachineCode(text), []
        self.programs.move_to_end(key)
        code, users = self.programs[key]
        users.append(user := (_Word * 2)(code.address(ENTRY), 0))
        self._free_idle()
        return ctypes.addressof(user)

    def _free_idle(self) -> None:
        for _, users in self.programs.values():
            users[:] = [user for user in users if not user[1]]
        idle = [key for key, (_, users) in self.programs.items() if not users]
        for key in idle[: max(len(idle) - MOST_IDLE, 0)]:
            self.programs.pop(key)[0].close()


@functools.cache
def register() -> _Target | str:
    """The target, or why there is none."""
    try:
        target = _Target()
        # XLA may call it for as long as the process lives, so Python must never collect it.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(target))
        handler = jax.ffi.pycapsule(target.handlers.address("handle"))
        jax.ffi.register_ffi_target(TARGET, {"instantiate": handler, "execute": handler})
    except Unsupported as error:
        return str(error)
    except (RuntimeError, ValueError, TypeError) as error:
        return f"XLA refused its handler ({error})"
    return target


def register_early() -> None:
    """For an executable that is loaded before anything is solved.

    Until JAX has started, a refusal would keep it from starting. So a version of the interface that
    is newer than any we know has to wait for the first solve, which can catch that.
    """
    with contextlib.suppress(OSError):
        header = pathlib.Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_bytes()
        version = tuple(map(int, re.findall(rb"#define XLA_FFI_API_M[AI][JN]OR (\d+)", header)))
        if _VERSION <= version <= _NEWEST_SEEN:
            register()


def call(text: str, outputs: Sequence[jax.ShapeDtypeStruct], inputs: Sequence[Any]) -> list[Any]:
    packed = base64.b64encode(zlib.compress(text.encode(), 1)).decode()
    return list(jax.ffi.ffi_call(TARGET, outputs)(*inputs, program=packed))
