"""The time loop, and the few constructs through which the formulas reach a back end.

Each construct has one meaning. How it runs natively, on XLA and on a GPU is decided here and below.
"""
