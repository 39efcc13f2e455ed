"""The forward, tangent and adjoint sweeps, with their tape, windows, checkpoints and buffers."""
