"""Relaxation along the step: the root of `r(γ) = η(y + γd) - η(y) - γe`.

`SquaredNorm` has a closed form. Otherwise `quick.py` tries first, and `safe.py` takes over at any
sign of trouble. Each step also corrects the roundoff that the last one left in `r`, so that does
not add up.

`r` is of the size of `dᵀ∇²η d`, and roundoff can drown it: in a sliver of a last step, at rest, at
small amplitude, in float32. `line.py` has the rules, none of which depends on units:

- If values of `η` are too noisy, `r` is found by quadrature of `∇η`. For a `Conserved` entropy, `e`
  is then computed after all, because the roundoff of `f` would move the root. The derivative takes
  `∂r/∂p` by quadrature too, and repairs `∇η(y⁺) - ∇η(y)` with a Hessian product.
- If `r(1)` is roundoff, and γ is not resolved or does not exist, the step and its derivative are
  plain. The law still holds, so the step does not count in `num_unrelaxed`.
- A root beside a singularity is refused. Newton's update is small there however large `r` is, and
  rounding the state alone breaks the law.
"""
