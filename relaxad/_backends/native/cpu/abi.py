"""XLA's side of a call, as `xla/ffi/api/c_api.h` lays it out, under `jax.ffi.include_dir()`."""

import contextlib
import ctypes
import pathlib
import re
from collections.abc import Callable
from typing import Any

import jax

from .library import PREFIX

VERSION, _NEWEST_SEEN = (0, 3), (0, 6)
"""The version that our handlers speak, and the newest XLA's that is known to accept them."""
_ERROR_CREATE, ERROR_DESTROY, TYPE_REGISTER, STATE_SET, _STATE_GET = 6, 8, 11, 13, 14
SCHEDULE, COUNT_THREADS = 17, 18
"""Positions in `XLA_FFI_Api`, in words."""
INSTANTIATE, _INTERNAL_ERROR = 0, 13

_PYTHON = f"@{PREFIX}python"

HANDLERS = f"""
%List = type {{ i64, i8*, i64, i8*, %Buffer** }}
%Buffer = type {{ i64, i8*, i32, i8* }}
%Frame = type {{ i64, %Extension*, i8* (%State*)**, i8*, i32, %List, %List }}
%Extension = type {{ i64, i32, i8*, %Metadata* }}
%Metadata = type {{ i64, i64, i8*, i32, i32, i32 }}
%State = type {{ i64, i8*, i8*, i32, i64*, %Program* }}
; Its function, whether XLA has dropped it, its tasks, and the most workers that it has room for.
%Program = type {{ void (i8**, i64, i64)*, i64, i64, i64 }}
; A Python handler, its argument, a lock that is held until it has returned, and its result.
%Errand = type {{ i8* (%Frame*)*, %Frame*, i8*, i8* }}
@type_id = global i64 0
@instantiate = global i8* (%Frame*)* null
@host = global i8* (%Frame*)* null

define i8* @handle_program(%Frame* %frame.at) {{
  %stage.at = getelementptr %Frame, %Frame* %frame.at, i32 0, i32 4
  %stage = load i32, i32* %stage.at
  %is_new = icmp eq i32 %stage, {INSTANTIATE}
  %handler = select i1 %is_new, i8* (%Frame*)* @ask_instantiate, i8* (%Frame*)* @execute
  %error = call i8* @answer(%Frame* %frame.at, i8* (%Frame*)* %handler)
  ret i8* %error
}}

define i8* @handle_host(%Frame* %frame.at) {{
  %error = call i8* @answer(%Frame* %frame.at, i8* (%Frame*)* @ask_host)
  ret i8* %error
}}

define internal i8* @ask_instantiate(%Frame* %frame.at) {{
  %error = call i8* @ask_python(%Frame* %frame.at, i8* (%Frame*)** @instantiate)
  ret i8* %error
}}

define internal i8* @ask_host(%Frame* %frame.at) {{
  %error = call i8* @ask_python(%Frame* %frame.at, i8* (%Frame*)** @host)
  ret i8* %error
}}

declare i8* {_PYTHON}.PyThread_allocate_lock()
declare i32 {_PYTHON}.PyThread_acquire_lock(i8*, i32)
declare void {_PYTHON}.PyThread_release_lock(i8*)
declare void {_PYTHON}.PyThread_free_lock(i8*)
declare i32 {_PYTHON}.PyThread_start_new_thread(void (%Errand*)*, %Errand*)
declare i32 {_PYTHON}.PyGILState_Ensure()
declare void {_PYTHON}.PyGILState_Release(i32)
declare i8* {_PYTHON}.PyEval_SaveThread()
declare void {_PYTHON}.PyEval_RestoreThread(i8*)

; On the main thread, a signal such as Ctrl-C would raise inside the Python handler, even before its
; first line, and leave its result unset. So it gets a thread of its own, and the signal waits until
; XLA has returned. The caller may hold the interpreter's lock, and lends it meanwhile.
define internal i8* @ask_python(%Frame* %frame.at, i8* (%Frame*)** %handler.at) {{
start:
  %errand.at = alloca %Errand
  %handler = load i8* (%Frame*)*, i8* (%Frame*)** %handler.at
  %lock = call i8* {_PYTHON}.PyThread_allocate_lock()
  call i32 {_PYTHON}.PyThread_acquire_lock(i8* %lock, i32 1)
  %one = insertvalue %Errand zeroinitializer, i8* (%Frame*)* %handler, 0
  %two = insertvalue %Errand %one, %Frame* %frame.at, 1
  %errand = insertvalue %Errand %two, i8* %lock, 2
  store %Errand %errand, %Errand* %errand.at
  %held = call i32 {_PYTHON}.PyGILState_Ensure()
  %thread = call i32 {_PYTHON}.PyThread_start_new_thread(void (%Errand*)* @run, %Errand* %errand.at)
  %caller = call i8* {_PYTHON}.PyEval_SaveThread()
  %has_none = icmp eq i32 %thread, -1
  br i1 %has_none, label %here, label %wait
here:
  call void @run(%Errand* %errand.at)
  br label %wait
wait:
  call i32 {_PYTHON}.PyThread_acquire_lock(i8* %lock, i32 1)
  call void {_PYTHON}.PyThread_free_lock(i8* %lock)
  call void {_PYTHON}.PyEval_RestoreThread(i8* %caller)
  call void {_PYTHON}.PyGILState_Release(i32 %held)
  %done = load %Errand, %Errand* %errand.at
  %error = extractvalue %Errand %done, 3
  ret i8* %error
}}

define internal void @run(%Errand* %errand.at) {{
  %errand = load %Errand, %Errand* %errand.at
  %handler = extractvalue %Errand %errand, 0
  %frame.at = extractvalue %Errand %errand, 1
  %lock = extractvalue %Errand %errand, 2
  %error = call i8* %handler(%Frame* %frame.at)
  %error.at = getelementptr %Errand, %Errand* %errand.at, i32 0, i32 3
  store i8* %error, i8** %error.at
  call void {_PYTHON}.PyThread_release_lock(i8* %lock)
  ret void
}}

; XLA first asks each handler for its version.
define internal i8* @answer(%Frame* %frame.at, i8* (%Frame*)* %handler) {{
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
  store %Metadata {{ i64 48, i64 24, i8* null, i32 {VERSION[0]}, i32 {VERSION[1]}, i32 0 }},
        %Metadata* %metadata
  ret i8* null
dispatch:
  %error = call i8* %handler(%Frame* %frame.at)
  ret i8* %error
}}

define internal i8* @execute(%Frame* %frame.at) {{
start:
  %frame = load %Frame, %Frame* %frame.at
  %state.at = alloca %State
  %context = extractvalue %Frame %frame, 3
  %request = insertvalue %State {{ i64 48, i8* null, i8* null, i32 {INSTANTIATE}, i64* @type_id,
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
  %words = bitcast i8* (%State*)** %api to i8* (i8*)**
  call void @share(%Program* %program, i8** %pointers, i8* (i8*)** %words, i8* %context)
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

Word = ctypes.c_size_t


def struct(*fields: int) -> Any:
    """One of the header's structs. Each starts with its size and no extension."""
    return (Word * (2 + len(fields)))((2 + len(fields)) * ctypes.sizeof(Word), 0, *fields)


def words(address: int) -> Any:
    return ctypes.cast(address, ctypes.POINTER(Word))


class CallFrame:
    """An `XLA_FFI_CallFrame`."""

    def __init__(self, address: int) -> None:
        self._words = words(address)

    @property
    def context(self) -> int:
        return self._words[3]

    @property
    def attribute(self) -> bytes:
        """The call's only attribute, a string."""
        return ctypes.string_at(*words(words(self._words[20])[0])[:2])

    def input(self, position: int) -> int:
        """The address of an input's data."""
        return words(words(self._words[9])[position])[3]

    def output(self, position: int) -> int:
        return words(words(self._words[14])[position])[3]

    def ask(self, position: int, *fields: int) -> int:
        """Call a function of `XLA_FFI_Api`. Returns its error, or zero."""
        function = words(self._words[2])[position]
        return ctypes.CFUNCTYPE(Word, ctypes.c_void_p)(function)(struct(*fields))


def as_handler(function: Callable[[CallFrame], int]) -> Any:
    """Wrap a handler as a C function. An exception reaches XLA as its text."""

    def handle(address: int) -> int:
        try:
            return function(CallFrame(address))
        except BaseException as error:
            message = ctypes.create_string_buffer(f"{type(error).__name__}: {error}".encode())
            return CallFrame(address).ask(_ERROR_CREATE, ctypes.addressof(message), _INTERNAL_ERROR)

    return ctypes.CFUNCTYPE(Word, Word)(handle)


def is_known_version() -> bool:
    with contextlib.suppress(OSError):
        header = pathlib.Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_bytes()
        version = tuple(map(int, re.findall(rb"#define XLA_FFI_API_M[AI][JN]OR (\d+)", header)))
        return VERSION <= version <= _NEWEST_SEEN
    return False
