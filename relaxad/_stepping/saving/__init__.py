"""Saving: what a solve keeps besides its last state, and the derivatives of that."""
