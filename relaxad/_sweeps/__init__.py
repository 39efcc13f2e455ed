"""The forward, tangent and adjoint sweeps, and their binding to JAX."""
