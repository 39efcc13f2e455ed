"""An NVIDIA GPU as a target: one kernel for a program, and a thread or a block for each member.

| files | job |
|---|---|
| `target` | its limits and memory, sums over members, and the way in |
| `entry` | the kernel, which hands each member its part of XLA's buffers |
| `block` | a block's threads as one team: shared loops, sums and scatters |
| `deal` | which thread takes which iteration |
| `barriers` | where threads wait for each other |
| `shared_memory` | which arrays lie there |
| `intrinsics` | shuffles, atomics and the numbers of threads |
| `ptx` | from LLVM's text to the driver's, with the mathematics of libdevice |

With a thread for each member, threads share no byte that is written, and never wait. In each
buffer, and in scratch memory, the members are the fastest axis, so that neighbouring threads touch
neighbouring addresses. With a block for each, they are the slowest axis, for the same reason.

Either way a result such as the tape is written where it stays, and no sum depends on timing.
In a block, one thread does a sparse LU, a sort or a running sum along one axis.

A small trial kernel runs before the first solve, which is refused if that result is wrong.
`tests/host_blocks.py` runs blocks on the host, and fails any test that has a race.
"""
