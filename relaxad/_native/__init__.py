"""A compiler from a jaxpr to machine code for this CPU. It knows nothing of ODEs."""
