"""One time step, its tangent and its adjoint.

The sweeps know a kind of step only by its traits, such as whether it moves the solution or lands on
a target. They know a feature only by its base class in `plan.py`.

| files | job |
|---|---|
| `operands`, `row` | what goes into a sweep and comes out, and what the tape keeps of a step |
| `state`, `candidate`, `linearized` | what steps, and their parts, hand to each other |
| `clock`, `jumps` | time, and the pieces into which jumps cut it |
| `plan` | all that is fixed at compile time, and what the sweeps ask of each feature |
| `stops`, `step` | where a step ends, and its stages |
| `attempt`, `derivatives` | the sequence of one step, and its tangent and adjoint |
| `control/`, `constraints` | two features: adaptive steps, and a DAE's consistent states |
"""
