"""An NVIDIA GPU as a target: one kernel for a program, and one thread for each member.

| files | job |
|---|---|
| `target` | its limits and memory, sums over members, and the way in |
| `entry` | the kernel, which hands each thread its part of XLA's buffers |
| `ptx` | from LLVM's text to the driver's, with the mathematics of libdevice |

Threads never share a byte that is written, and never wait for each other. So there is no race, and
the same text gives the same result on the host, where the tests run it one thread after another.

In each buffer, and in scratch memory, the members are the fastest axis. Neighbouring threads then
touch neighbouring addresses, and a result such as the tape is written where it stays.
"""
