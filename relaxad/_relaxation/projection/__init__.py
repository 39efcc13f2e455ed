"""Projection across the level sets of one law or many. `docs/scheme.md` has the mathematics.

Newton's method runs on the laws' values, with the Jacobian of `z`. At any doubt a careful path
takes over. It measures `r` by quadrature where values are noisy, and leaves these laws to
`descent.py`, because the exact derivative of their correction is the worse one:

| a law | as | its exact derivative |
|---|---|---|
| whose gradient nearly lies in the others' span | on a circular orbit | errs by error / angle |
| that is steepest in entries that hardly move | with a tiny tilt | errs by error / tilt |
| in a step whose slopes hardly differ | at rest, in tiny steps | is mostly roundoff |
| on which Newton's method is slow | next to its minimum | has a spike |

Only the second depends on units. A law that follows exactly from the others needs no correction.
"""
