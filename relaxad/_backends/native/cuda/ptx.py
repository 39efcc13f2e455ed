"""From LLVM's text to PTX, which the driver compiles for whatever card it has."""

import functools
import os
import pathlib
import re
import sys

from ..code import Unsupported
from ..llvm import binding, optimize, parsed

KERNEL = "sweep"
LIBDEVICE_PREFIX = "__nv_"
OLDEST_CARD = "sm_70"
"""The generation that the code is written for, Volta. PTX runs on every later one too."""


@functools.cache
def _libdevice() -> bytes:
    """NVIDIA's mathematics, from the packages of `jax[cuda]` or else from a local toolkit."""
    packages = (root for path in sys.path for root in sorted(pathlib.Path(path).glob("nvidia/*")))
    for root in *packages, os.environ.get("CUDA_ROOT", "/usr/local/cuda"):
        if (file := pathlib.Path(root, "nvvm/libdevice/libdevice.10.bc")).is_file():
            return file.read_bytes()
    raise Unsupported(
        'NVIDIA\'s libdevice was not found. Run `pip install "jax[cuda]"`, or set `CUDA_ROOT` to '
        "the folder of a CUDA toolkit"
    )


@functools.lru_cache(maxsize=8)
def to_ptx(text: str, threads: int) -> str:
    """Compile LLVM's text to PTX, for blocks of so many `threads`, which bounds their registers."""
    llvm = binding()
    target = llvm.Target.from_triple("nvptx64-nvidia-cuda")
    machine, context = target.create_target_machine(OLDEST_CARD, opt=1), llvm.create_context()
    with context, parsed(text, machine, context) as module:
        if f"@{LIBDEVICE_PREFIX}" in text:
            library = llvm.parse_bitcode(_libdevice(), context)
            library.triple, library.data_layout = module.triple, module.data_layout
            module.link_in(library)
        for function in module.functions:
            if function.name != KERNEL and not function.is_declaration:
                function.linkage = "internal"
        optimize(module, machine, inlines=True)
        ptx = machine.emit_assembly(module)
    # LLVM's own way to say this differs between its versions.
    return re.sub(rf"\.entry {KERNEL}\([^)]*\)", rf"\g<0>\n.maxntid {threads}, 1, 1", ptx, count=1)
