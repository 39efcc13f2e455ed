"""The forward, tangent and adjoint sweeps, with their tape, checkpoints and buffers."""
