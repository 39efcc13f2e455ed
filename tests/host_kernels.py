"""Run the text of CUDA kernels on the host, so that the tests cover it without a GPU.

Only what a GPU itself supplies is replaced: the numbers of the block and the thread become
arguments, and libdevice becomes the C library. Threads that each have a member run from the last to
the first, on two cores at once. Those that share one run in `host_blocks.py`.
"""

import re

import host_blocks
import jax

from relaxad._backends.native.cpu import ffi
from relaxad._backends.native.cpu.target import CPU
from relaxad._backends.native.cuda.entry import custom_call
from relaxad._backends.native.cuda.target import Cuda

NOT_IN_C = r"declare (\w+) @__nv_(erfinv|erfcx)(f?)\(.*"
FROM_SCIPY = r"""
define \1 @from_scipy.\2\3(\1 %x) {
  %wide = WIDEN\3 \1 %x to double
  %value = call double @relaxad.scipy.\2(double %wide, i32 0)
  %result = NARROW\3 double %value to \1
  ret \1 %result
}"""


def for_host(text, grid):
    """The kernel behind an entry, and the number of its tasks."""
    is_shared = "@near" in text
    text = host_blocks.instrumented(text) if is_shared else text
    parameters = re.search(r"define ptx_kernel void @sweep\((.*)\)", text)[1]
    text = text.replace("ptx_kernel void @sweep(", "void @sweep(i32 %ctaid, i32 %tid, ")
    text = re.sub(r"call i32 @llvm\.nvvm\.read\.ptx\.sreg\.(\w+)\.x\(\)", r"add i32 %\1, 0", text)
    text = re.sub(r"declare \w+ @llvm\.nvvm.*", "", text)
    for name in {x[1] for x in re.findall(NOT_IN_C, text)}:
        text += f"\ndeclare double @relaxad.scipy.{name}(double, i32)"
    text = re.sub(NOT_IN_C, FROM_SCIPY, text).replace("WIDENf", "fpext")
    text = re.sub("WIDEN|NARROW", "bitcast", text.replace("NARROWf", "fptrunc"))
    text = re.sub("@__nv_(?=erfinv|erfcx)", "@from_scipy.", text).replace("@__nv_", "@relaxad.c.")
    kinds = [x.split()[0] for x in parameters.split(", ")]
    loads = "".join(
        f"%at{i} = getelementptr i8*, i8** %pointers, i64 {i}\n%raw{i} = load i8*, i8** %at{i}\n"
        f"%p{i} = bitcast i8* %raw{i} to {kind}\n"
        for i, kind in enumerate(kinds)
    )
    pointers = ", ".join(f"{kind} %p{i}" for i, kind in enumerate(kinds))
    text += f"""
define void @one_thread(i8** %pointers, i32 %ctaid, i32 %tid) {{
{loads}call void @sweep(i32 %ctaid, i32 %tid, {pointers})
ret void
}}
define void @{ffi.ENTRY}(i8** %pointers, i64 %task, i64 %worker) {{
"""
    if is_shared:
        given = f"i8** %pointers, i32 {grid.blocks}, i32 {grid.threads}"
        run = f"call void @host_run(void (i8**, i32, i32)* @one_thread, {given})"
        return f"{text}{run}\nret void\n}}", 1
    tasks = grid.blocks * grid.threads
    text += f"""%short = trunc i64 %task to i32
%thread = sub i32 {tasks - 1}, %short
%ctaid = udiv i32 %thread, {grid.threads}
%tid = urem i32 %thread, {grid.threads}
call void @one_thread(i8** %pointers, i32 %ctaid, i32 %tid)
ret void
}}"""
    return text, tasks


class OnHost(Cuda):
    @property
    def device(self):
        return jax.local_devices(backend="cpu")[0]

    def why_unsuited(self, work):
        return CPU.why_unsuited(work)

    def launch(self, text, grid, arrays, inputs, outputs):
        text, tasks = for_host(text, grid)
        program = ffi.prepared([text], tasks, workers=2)
        return list(custom_call(ffi.TARGET, inputs, outputs)(*arrays, program=program))


class Watched(OnHost):
    """Keeps what it was last asked to launch."""

    def launch(self, text, grid, arrays, inputs, outputs):
        self.text, self.grid, self.outputs = text, grid, outputs
        self.threads = grid.blocks * grid.threads
        return super().launch(text, grid, arrays, inputs, outputs)


ON_HOST = OnHost()
