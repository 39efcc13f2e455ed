"""Gradients that users take, each beside the fastest peers, at equal error of the gradient."""
