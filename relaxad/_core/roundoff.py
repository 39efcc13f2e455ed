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
"""The difference between Python's and XLA's value of a power or an exponential."""

# What a difference of a law's values can tell.

ACCURATE = Threshold(power=2 / 3)
"""The relative error allowed in a correction. It keeps float64 derivatives good to 1e-10."""
CLEAN = Threshold(power=1 / 3)
"""The least share of its terms at which a difference is `ACCURATE`."""
LANDING_STRICTNESS = Threshold(power=-1 / 6)
"""How much cleaner a step that lands must be. Noise in γ reaches the derivatives times `h`, but
that in the target time undiminished."""
HIDDEN_ROUNDOFF = Threshold(16)
"""The largest share of a value that its lowest set bit has by chance. More shows a cancellation
inside the law."""
HARMLESS = Threshold(16)
"""The share of its terms by which a law may be off and count as kept. The stages of a step round as
much."""
CONSERVED_SLACK = Threshold(64)
"""The share of a `Conserved` law that the roundoff of `f` may seem to produce in a step. It is
generous, because a false alarm ends the solve."""
REDUNDANT = Threshold(power=1 / 2)
"""The angle to the other laws below which a law is kept with them, to that angle times the local
error."""
PARALLEL = Threshold(64)
"""The angle that roundoff leaves between parallel gradients, also once they are made orthogonal."""

# Quadrature along a step.

QUADRATURE_NOISE = Threshold(16)
"""The share of their terms by which two rules differ through the rounding of five nodes."""
SECANT_NOISE = Threshold(4)
"""The roundoff in a difference of two values, each at a rounded state."""
GRADIENT_NOISE = Threshold(2)
"""The roundoff in a difference of two gradients."""

# Whether γ is lost in roundoff. The flatter `r` is, the more harm noise taken for signal does. But
# at order two, γ - 1 is as large as the step, so signal taken for noise does harm too.

VERY_FLAT = Threshold(power=1 / 2)
"""The curvature, as a share of its terms, below which roundoff alone moves γ by `√eps`."""
VERY_FLAT_AT_ORDER_TWO = Threshold(1 / 16, 1 / 2)
"""`VERY_FLAT`, lowered until the signal in γ - 1 is well below that noise."""
RESIDUAL_NOISE = Threshold(4)
"""The residual that rounding leaves, as a share of its terms."""
RESIDUAL_NOISE_AT_ORDER_TWO = Threshold()
"""The residual's noise without a margin, which would take in signal."""
RESIDUAL_NOISE_IF_VERY_FLAT = Threshold(32)
"""The residual's noise with a wide margin, because one noisy root would spoil the derivative."""

# Iterations.

LAST_NEWTON_UPDATE = Threshold(power=1 / 2)
"""The size of an update after which only roundoff is left, as convergence is quadratic."""
LAST_RESIDUAL = Threshold(power=1 / 2)
"""The share of a law that the last update may remove. Beside a singularity, an update is small
however far off the law is."""
CLOSED_BRACKET = Threshold(2)
"""The width of a bracket around a γ below two that holds no other float."""
STAGE_SOLVED = Threshold(4)
"""The relative update of a stage that is only the rounding of its sum."""
STAGE_MAY_STALL = Threshold(power=2 / 3)
"""The relative update of a stage below which a stall is due to the roundoff of `f`."""
STAGE_NOISE = Threshold(8)
"""The relative update below which old factors are not blamed for slow convergence."""
KRYLOV_TOLERANCE = Threshold(power=3 / 4)
"""The tolerance of a linear solve. It is close to roundoff, since derivatives are only as exact."""
ENTRY_SOLVED = Threshold(16, 3 / 4)
"""The tolerance of each entry against its own size, with room for those below the largest."""
KRYLOV_MAY_STALL = Threshold(power=1 / 2)
"""The residual that is accepted from a solver which gets no further."""
PRODUCT_NOISE = Threshold(16)
"""The share of its terms that a stiff product leaves in the residual of an exact solution."""
UNEVEN_ROWS = Threshold(power=1 / 2)
"""The ratio of two rows' sizes below which a matrix is equilibrated. Above it, one more iteration
restores the digits that pivots lose."""
RUINED = Threshold(power=1 / 3)
"""The error of an adjoint solve, as a share of the loss, that leaves a gradient hardly three
digits."""
REGULAR = Threshold(power=1 / 4)
"""The largest error with which the solve of a regular matrix gives back a vector."""
NULL = Threshold(64)
"""The share of the largest singular value below which one of a scaled matrix counts as zero."""

# Time.

VANISHED_STEP = Threshold(power=5 / 4)
"""The shortest step, as a share of the time elapsed. It is less than `eps`, because the clock is a
compensated sum."""
SAME_TIME = Threshold(4)
"""The share of a time by which two ways to compute it differ."""
INSTANT = Threshold(power=2)
"""The share of the interval over which even a square root of the time changes only by roundoff."""
SLIVER = Threshold(power=1 / 2)
"""The share of a step by which its polynomial can be extended, at an error of roundoff."""
JUMP_MARGIN = Threshold(4)
"""The share of the time by which `f` may misplace a jump, as when it tests `t - start < width`."""
SMALLEST_GAP = 4 * float(jnp.finfo(jnp.float32).tiny)
"""The margin of a jump at zero. No precision flushes it to zero."""
TIME_GRAIN = Threshold(64)
"""The shortest step, as a share of the time, whose stages `f` can tell apart."""

# Events.

ON_SURFACE = Threshold(4)
"""The share of its terms below which a condition is zero. Rounding `t` and `y` does as much."""
NO_DEPARTURE = Threshold(16)
"""The share of its terms below which a condition's rate counts as zero."""
CONTINUOUS = Threshold(power=1 / 2)
"""The share of its size that a condition may keep where it changes sign. With more, it has
jumped."""
JUST_BEFORE = Threshold(power=1 / 2)
"""The share of a step before its end at which a condition is tested, if it is zero at the end. Any
nearer, it may round to zero too."""

# Tolerances.

ROUNDING = Threshold(1 / 2)
"""The relative error of storing a state. No step meets a finer tolerance."""
FINEST_TOLERANCE = Threshold(64)
"""The least relative tolerance that an error estimate's own roundoff does not fail."""
NUDGE = Threshold(3)
"""A relative change that leaves a number as good as the same, but makes it round in another way."""
SCRAMBLE = Threshold(power=3 / 4)
"""A relative change of a direction after which its derivative shares no rounding errors."""
MIXED_IN = Threshold(power=3 / 2)
"""The share of its largest entry that an implicit stage may leave in one that should be zero."""
UNSTABLE_NOISE = Threshold(power=1 / 2)
"""The share of a derivative above which its roundoff must have been amplified by an unstable
step."""
TIGHTEST_FINER = Threshold(power=1 / 2)
"""The least `rtol` to which a finer solve is tightened. Its tests then never fail by roundoff."""
