"""Derivatives of any order from the sweeps, held to the tolerance of an adaptive solve."""
