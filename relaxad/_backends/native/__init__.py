"""A compiler from a jaxpr to machine code. It knows nothing of ODEs.

`../choice.py` traces a sweep without XLA's tuning, and hands it to a `Target`. If anything
in here raises `Unsupported`, XLA gets the sweep instead. So it does after any other error, with a
warning.

| files | job |
|---|---|
| `compiler`, `destination` | the way in: from a function to one call in JAX's program |
| `target`, `cpu/`, `cuda/` | all that depends on the kind of processor |
| `team` | the threads that run one member, and which loops they may share |
| `lanes` | which values differ between the members in SIMD lanes |
| `equations`, `control`, `calls` | walk the jaxpr; loops and branches; inner programs |
| `contents`, `functions` | equal calls and long loops become one function, compiled once |
| `rules/` | one rule for each other primitive |
| `arrays`, `building` | an array is a strided view, of scalars if it is small, else of memory |
| `fusion`, `loops`, `outer_products` | operations on large arrays wait, and share their loops |
| `memory`, `scratch` | loads and stores; blocks that do not live together share a place |
| `scalars`, `packs`, `flow`, `code` | arithmetic, SIMD and loops that write LLVM's text |
| `mathematics` | functions of scalars that take more than one instruction |
| `fourier`, `sparse_products` | FFTs; products with BCOO and BCSR matrices |
| `routines` | primitives written as scalar loops, such as the sparse LU |
| `cost` | the size of a jaxpr, which decides on inlining and on the back end |
| `llvm`, `disk` | loading llvmlite, and its passes; our entries in JAX's persistent cache |
| `callback` | calling Python from a compiled program |

A `Target` owns all that depends on the processor:

| | `cpu/` | `cuda/` |
|---|---|---|
| members | in SIMD lanes, and tasks for threads | one in each thread, or in each block |
| a member's arrays | side by side, copied from and to XLA's | in place, or in shared memory |
| library | series, the C library, SciPy and its LAPACK | libdevice |
| functions | one module each, which programs share | in the kernel's module |
| launch | our handler, which XLA calls | XLA's own call of PTX |

Rules tell a member's `Team` which loops have independent iterations. A single thread runs them
plainly. A block shares them out, and runs all other code alike in each thread. No rule places a
barrier: `cuda/barriers.py` finds those from the loads and stores. So a rule that says nothing is
slow in a block, but right.

Four rules keep it right:

- A call carries its program, so the persistent cache cannot pair it with the wrong code.
- Only the last holder of a block of memory overwrites it. Any other makes a copy.
- No liberty is taken with floats. NaN, infinities and signed zeros act as in XLA, and indices
  clamp as there. A product fuses with a sum only where a rule asks for it.
- What is unknown is refused: a primitive, a dtype, a parameter that a later JAX adds, or a result
  of another type than JAX expects.

Our loops do not block for the cache and use one thread, so XLA wins on very large arrays.
"""
