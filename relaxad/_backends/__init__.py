"""The two compilers of a sweep, and the choice between them. Nothing here knows of ODEs.

| files | job |
|---|---|
| `choice` | picks a back end for each sweep, and falls back on XLA |
| `shards` | which members each device of a mesh gets |
| `native/` | our own compiler, from a jaxpr to machine code |
| `xla/` | tuning for XLA, JAX's compiler |
| `constructs/` | the loops and branches through which the formulas reach either |
| `elementary` | the powers and sines that both compute without a library call |
| `sweep_cache`, `reports` | native sweeps in JAX's persistent cache; the log |
"""
