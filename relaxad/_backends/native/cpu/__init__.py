"""The CPU as a target: members in SIMD lanes and threads, and code that lives in this process.

| files | job |
|---|---|
| `target` | its limits and memory, and the way in |
| `series`, `library` | functions of scalars, by series or from C and SciPy |
| `blocks`, `threads` | members in blocks of lanes, and blocks in tasks for threads |
| `entry` | the function that takes XLA's buffers |
| `machine`, `ffi`, `abi` | machine code; the handlers that XLA calls; its call frame |
"""
