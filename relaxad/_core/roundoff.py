"""Every threshold that depends on the precision, with its reason.

A threshold is called with an array or a `Vector`, and gives its value for that dtype.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp


class Threshold(NamedTuple):
    """`factor eps^power`."""

    factor: float = 1
    power: float = 1

    def __call__(self, like: Any) -> float:
        return self.factor * float(jnp.finfo(like.dtype).eps) ** self.power


def smallest(like: Any) -> float:
    """The smallest number that no processor flushes to zero."""
    return float(jnp.finfo(like.dtype).tiny)


def underflow(like: Any) -> float:
    """Below this, products have lost digits to underflow."""
    return smallest(like) / EPS(like)


EPS = Threshold()
"""The roundoff of one operation."""
SAME_CONSTANT = Threshold(4)
"""Python and XLA round a power or an exponential differently."""

# What a difference of a law's values can tell.

ACCURATE = Threshold(power=2 / 3)
"""The relative error allowed in a correction. It keeps float64 derivatives good to 1e-10."""
CLEAN = Threshold(power=1 / 3)
"""A difference above this share of its terms is `ACCURATE`."""
LANDING_STRICTNESS = Threshold(power=-1 / 6)
"""How much cleaner a step that lands must be. Noise in γ reaches the derivatives times `h`, but
that in the target time undiminished."""
HIDDEN_ROUNDOFF = Threshold(16)
"""A value whose lowest set bit is worth more than this share of it has hardly come by chance: a
cancellation inside the law has left it so."""
HARMLESS = Threshold(16)
"""A law that is off by this share of its terms is kept: the stages of a step round as much."""
CONSERVED_SLACK = Threshold(64)
"""The share of a `Conserved` law that the roundoff of `f` may seem to produce in a step. It is
generous, because a false alarm ends the solve."""
REDUNDANT = Threshold(power=1 / 2)
"""A law at this angle to the others is kept with them, to that angle times the local error."""
PARALLEL = Threshold(64)
"""Two gradients at this angle differ by their roundoff, and that of making them orthogonal."""

# Quadrature along a step.

QUADRATURE_NOISE = Threshold(16)
"""Two rules that differ by this share of their terms differ by the rounding of five nodes."""
SECANT_NOISE = Threshold(4)
"""The roundoff in a difference of two values, each at a rounded state."""
GRADIENT_NOISE = Threshold(2)
"""The roundoff in a difference of two gradients."""

# Whether γ is lost in roundoff. The flatter `r` is, the more harm noise taken for signal does. But
# at order two, γ - 1 is as large as the step, so signal taken for noise does harm too.

VERY_FLAT = Threshold(power=1 / 2)
"""With a curvature below this share of its terms, roundoff alone moves γ by `√eps`."""
VERY_FLAT_AT_ORDER_TWO = Threshold(1 / 16, 1 / 2)
"""`VERY_FLAT`, lowered until the signal in γ - 1 is well below that noise."""
RESIDUAL_NOISE = Threshold(4)
"""A residual below this share of its terms is what rounding them leaves."""
RESIDUAL_NOISE_AT_ORDER_TWO = Threshold()
"""The residual's noise without a margin, which would take in signal."""
RESIDUAL_NOISE_IF_VERY_FLAT = Threshold(32)
"""The residual's noise with a wide margin, because one noisy root would spoil the derivative."""

# Iterations.

LAST_NEWTON_UPDATE = Threshold(power=1 / 2)
"""Convergence is quadratic, so what is left after an update this small is roundoff."""
LAST_RESIDUAL = Threshold(power=1 / 2)
"""The last update may remove this share of a law. Beside a singularity, an update is small
however far off the law is."""
CLOSED_BRACKET = Threshold(2)
"""A bracket this narrow around a γ below two holds no other float."""
STAGE_SOLVED = Threshold(4)
"""An update that moves each entry of a stage by this share is the rounding of its sum."""
STAGE_MAY_STALL = Threshold(power=2 / 3)
"""Below this share of a stage, updates that stop shrinking are the roundoff of `f`."""
STAGE_NOISE = Threshold(8)
"""An update this small says nothing against an old factorization."""
KRYLOV_TOLERANCE = Threshold(power=3 / 4)
"""Derivatives are only as exact as their linear solves, so these aim close to roundoff."""
ENTRY_SOLVED = Threshold(16, 3 / 4)
"""The tolerance of each entry against its own size, with room for those below the largest."""
KRYLOV_MAY_STALL = Threshold(power=1 / 2)
"""A solver that gets no further is accepted with a residual this small."""
PRODUCT_NOISE = Threshold(16)
"""The share of its terms that a stiff product leaves in the residual of an exact solution."""
UNEVEN_ROWS = Threshold(power=1 / 2)
"""Pivots among rows that differ by less lose only digits that one more iteration restores."""
RUINED = Threshold(power=1 / 3)
"""An adjoint solve that errs by this share of the loss leaves a gradient hardly three digits."""
REGULAR = Threshold(power=1 / 4)
"""A matrix whose solve gives back a vector with a larger error is taken for singular."""
NULL = Threshold(64)
"""A scaled matrix whose singular value is below this share of the largest has rounded a zero."""

# Time.

VANISHED_STEP = Threshold(power=5 / 4)
"""A step below this share of the time elapsed gets nowhere. It is less than `eps`, because the
clock is a compensated sum."""
SAME_TIME = Threshold(4)
"""Two ways to compute one time differ by this share of it."""
INSTANT = Threshold(power=2)
"""Over this share of the interval, even a square root of the time changes only by roundoff."""
SLIVER = Threshold(power=1 / 2)
"""The polynomial of one step can be extended by this share of it, at an error of roundoff."""
JUMP_MARGIN = Threshold(4)
"""`f` may place a jump this share of the time away, as when it tests `t - start < width`."""
SMALLEST_GAP = 4 * float(jnp.finfo(jnp.float32).tiny)
"""The margin of a jump at zero. No precision flushes it to zero."""
TIME_GRAIN = Threshold(64)
"""A step below this share of the time has stages that `f` can hardly tell apart."""

# Events.

ON_SURFACE = Threshold(4)
"""A condition below this share of its terms is zero: rounding `t` and `y` does as much."""
NO_DEPARTURE = Threshold(16)
"""A condition whose rate is below this share of its terms may as well be at rest."""
CONTINUOUS = Threshold(power=1 / 2)
"""A condition that keeps this share of its size where it changes sign has jumped there."""
JUST_BEFORE = Threshold(power=1 / 2)
"""A condition that is zero at a step's end, but not this share of the step earlier, has its root
at the end. Any nearer, it may round to zero."""

# Tolerances.

ROUNDING = Threshold(1 / 2)
"""Storing a state errs by this share of it, so no step meets a finer tolerance."""
FINEST_TOLERANCE = Threshold(64)
"""An error estimate's own roundoff would fail a tighter relative tolerance."""
NUDGE = Threshold(3)
"""A number that is scaled by so little is as good as the same, but rounds in another way."""
SCRAMBLE = Threshold(power=3 / 4)
"""A derivative whose direction is scaled by so little shares none of its rounding errors."""
MIXED_IN = Threshold(power=3 / 2)
"""The share of its largest entry that an implicit stage may leave in one that should be zero."""
UNSTABLE_NOISE = Threshold(power=1 / 2)
"""Roundoff above this share of a derivative has been amplified by an unstable step."""
TIGHTEST_FINER = Threshold(power=1 / 2)
"""A finer solve that is tightened to this `rtol` still fails no test by roundoff."""
