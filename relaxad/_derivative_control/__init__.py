"""Derivative control: auditing a derivative's errors, and taking it again on finer steps.

| files | job |
|---|---|
| `refinement` | the loop over passes, which is part of each member's program |
| `auditor` | the `Audit`: what a step enters in the accounts and in the log |
| `estimates`, `damping` | a step's own error, and what an implicit one has damped away |
| `accounts`, `budget` | how those errors add up, and how much is allowed |
| `tables` | the part of a table's account that one step touches |
| `grid` | from the log to the longest steps that a finer solve may take |

One audit serves both modes. Tangents in the error test would make the value depend on the
derivative.

If a time is differentiated, or an event has a condition, the result holds the state's slope. So the
state's error is then audited too. Finer steps keep each output time on its own side of each event.
"""
