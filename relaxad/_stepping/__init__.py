"""One time step, its tangent and its adjoint, and the features that take part in them."""
