"""Derivative control: auditing a derivative's errors, and taking it again on finer steps."""
