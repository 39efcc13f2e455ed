"""Adaptive steps, and the controllers that size them."""
