"""Implicit and additive (IMEX) methods."""

import math

import numpy as np

from .tableau import Tableau

_ALPHA = 0.43586652150845900  # The root of x³ - 3x² + 3x/2 - 1/6 that gives L-stability.
_DIRK3_B = [-(6 * _ALPHA**2 - 16 * _ALPHA + 1) / 4, (6 * _ALPHA**2 - 20 * _ALPHA + 5) / 4, _ALPHA]
DIRK3 = Tableau([[_ALPHA], [(1 - _ALPHA) / 2, _ALPHA], _DIRK3_B], _DIRK3_B, name="DIRK3")
"""Alexander's (1977) L-stable, diagonally implicit method of order three."""

_ROOT2, _ROOT3, _ROOT6 = math.sqrt(2), math.sqrt(3), math.sqrt(6)
Gauss4 = Tableau(
    [[1 / 4, 1 / 4 - _ROOT3 / 6], [1 / 4 + _ROOT3 / 6, 1 / 4]], [1 / 2, 1 / 2], name="Gauss4"
)
"""Two-stage Gauss-Legendre collocation: order four, A-stable and symplectic."""

_RADAU_B = [(16 - _ROOT6) / 36, (16 + _ROOT6) / 36, 1 / 9]
Radau5 = Tableau(
    [
        [(88 - 7 * _ROOT6) / 360, (296 - 169 * _ROOT6) / 1800, (-2 + 3 * _ROOT6) / 225],
        [(296 + 169 * _ROOT6) / 1800, (88 + 7 * _ROOT6) / 360, (-2 - 3 * _ROOT6) / 225],
        _RADAU_B,
    ],
    _RADAU_B,
    name="Radau5",
)
"""Three-stage Radau IIA collocation: order five and L-stable."""


def _radau_pair() -> Tableau:
    """Its embedded method of order three ends on one more implicit stage, which damps stiff errors.

    That stage has the real eigenvalue of `a`, and so needs no factors of its own. Source: de Swart
    and Söderlind, On the construction of error estimators for implicit Runge-Kutta methods (1997).
    """
    gamma = float(min(np.linalg.eigvals(Radau5.a), key=lambda x: abs(x.imag)).real)
    start = 0.08  # This weight scales the estimate. The extension's error is then about as large.
    moments = [1 - start - gamma, 1 / 2 - gamma, 1 / 3 - gamma]
    last = [*np.linalg.solve(np.vander(Radau5.c, increasing=True).T, moments), start, gamma]
    return Tableau([*Radau5.a, [], last], [*Radau5.b, 0, 0], b_embedded=last, name="Radau5")


PAIRS = {Radau5: _radau_pair()}
"""What takes the place of a method with tolerances, if its estimate needs more stages."""

# fmt: off
_ESDIRK4_B = [(1181 - 987 * _ROOT2) / 13782] * 2 + [
    47 * (-267 + 1783 * _ROOT2) / 273343, -16 * (-22922 + 3525 * _ROOT2) / 571953,
    -15625 * (97 + 376 * _ROOT2) / 90749876, 1 / 4]
ESDIRK4 = Tableau(
    [
        [],
        [1 / 4, 1 / 4],
        [(1 - _ROOT2) / 8] * 2 + [1 / 4],
        [(5 - 7 * _ROOT2) / 64] * 2 + [7 * (1 + _ROOT2) / 32, 1 / 4],
        [(-13796 - 54539 * _ROOT2) / 125000] * 2
        + [(506605 + 132109 * _ROOT2) / 437500, 166 * (-97 + 376 * _ROOT2) / 109375, 1 / 4],
        _ESDIRK4_B,
    ],
    _ESDIRK4_B,
    b_embedded=[-480923228411 / 4982971448372] * 2 + [
        6709447293961 / 12833189095359, 3513175791894 / 6748737351361,
        -498863281070 / 6042575550617, 2077005547802 / 8945017530137],
    name="ESDIRK4",
)
"""The L-stable pair ESDIRK4(3)6L[2]SA of Kennedy and Carpenter (2016)."""

_DIAGONAL = 1767732205903 / 4055673282236
_ARK3_B = [1471266399579 / 7840856788654, -4482444167858 / 7529755066697,
           11266239266428 / 11593286722821, _DIAGONAL]
KenCarp3 = Tableau(
    [
        [],
        [_DIAGONAL, _DIAGONAL],
        [2746238789719 / 10658868560708, -640167445237 / 6845629431997, _DIAGONAL],
        _ARK3_B,
    ],
    _ARK3_B,
    b_embedded=[2756255671327 / 12835298489170, -10771552573575 / 22201958757719,
                9247589265047 / 10645013368117, 2193209047091 / 5459859503100],
    a_explicit=[
        [],
        [2 * _DIAGONAL],
        [5535828885825 / 10492691773637, 788022342437 / 10882634858940],
        [6485989280629 / 16251701735622, -4246266847089 / 9704473918619,
         10755448449292 / 10357097424841],
    ],
    name="KenCarp3",
)
"""The IMEX pair ARK3(2)4L[2]SA of Kennedy and Carpenter (2003), as listed in SUNDIALS."""

_ARK4_B = [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, 1 / 4]
KenCarp4 = Tableau(
    [
        [],
        [1 / 4, 1 / 4],
        [8611 / 62500, -1743 / 31250, 1 / 4],
        [5012029 / 34652500, -654441 / 2922500, 174375 / 388108, 1 / 4],
        [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768,
         2285395 / 8070912, 1 / 4],
        _ARK4_B,
    ],
    _ARK4_B,
    b_embedded=[4586570599 / 29645900160, 0, 178811875 / 945068544, 814220225 / 1159782912,
                -3700637 / 11593932, 61727 / 225920],
    a_explicit=[
        [],
        [1 / 2],
        [13861 / 62500, 6889 / 62500],
        [-116923316275 / 2393684061468, -2731218467317 / 15368042101831,
         9408046702089 / 11113171139209],
        [-451086348788 / 2902428689909, -2682348792572 / 7519795681897,
         12662868775082 / 11960479115383, 3355817975965 / 11060851509271],
        [647845179188 / 3216320057751, 73281519250 / 8382639484533, 552539513391 / 3454668386233,
         3354512671639 / 8306763924573, 4040 / 17871],
    ],
    name="KenCarp4",
)
"""The IMEX pair ARK4(3)6L[2]SA of Kennedy and Carpenter (2003), as listed in SUNDIALS."""
# fmt: on
