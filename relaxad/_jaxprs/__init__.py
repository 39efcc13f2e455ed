"""Reading, rewriting and comparing JAX's traced programs, which it calls jaxprs."""
