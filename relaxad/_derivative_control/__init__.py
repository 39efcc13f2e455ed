"""Derivative control: auditing a derivative's errors, and taking it again on finer steps.

| files | job |
|---|---|
| `refinement` | the loop over passes. It runs on XLA, and only if the first pass fails |
| `passes` | one pass: an audited derivative, and whether each member goes on |
| `auditor`, `adjoint_error` | the `Audit`: each step's error, and the steps that are to blame |
| `accounts` | how those errors add up, and how much is allowed |
| `grid` | the longest steps that a finer solve may take |
| `step_times` | the save times of a finer solve, if the first saved its steps |

The first solve and the first pass are the two programs that refinement calls, with an empty grid,
so each is traced and compiled once. Keep their operands alike in type; a test counts the programs.

If a time is differentiated, or an event has a condition, the result holds the state's slope. So the
state's error is then audited too. Finer steps keep each output time on its own side of each event.
"""
