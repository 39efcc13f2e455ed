"""Bad input is refused by name, and a failure on the way gives its cause and loses nothing."""

import functools
import re
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
from helpers import Y0, assert_close, energy, pendulum, swing

import relaxad
from relaxad import RESULTS
from relaxad._results import Status

EULER = relaxad.Tableau([[0]], [1])
ADAPTIVE = {"method": "BS3", "rtol": 1e-3, "atol": 1e-6}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": 0}, "`dt` must be finite and not zero"),
        ({"dt": np.nan}, "`dt` must be finite"),
        ({"dt": np.inf}, "`dt` must be finite"),
        ({"dt": -0.1}, "negative only if `t1 < t0`"),
        ({"dt": None}, "Pass a step size `dt`"),
        ({"dt": "0.1"}, "`dt` must be a real scalar"),
        ({"t1": np.inf}, "`t1` must be finite"),
        ({"t1": [1.0, 2.0]}, "use `jax.vmap`"),
        ({"y0": [np.nan, 1.0]}, "`y0` must be finite"),
        ({"y0": "state"}, "`y0` must be a number"),
        ({"y0": []}, "`y0` must be a number"),
        ({"saveat": [1.0, 0.5]}, "`saveat` times must lie between"),
        ({"saveat": [3.0]}, "`saveat` times must lie between"),
        ({"saveat": [np.nan]}, "`saveat` times must lie between"),
        ({"saveat": 1.0}, "one-dimensional"),
        ({"saveat": "all"}, "Valid values are 'steps'"),
        ({"f": lambda t, y, a: y[:1]}, r"shape \(1,\) where `y0` has \(2,\)"),
        ({"f": lambda t, y, a: {"y": y}}, "structure of `y0`"),
        ({"f": lambda t, y, a: None}, "structure of `y0`"),
        ({"f": lambda t, y, a: 1j * y}, "Make `y0` complex"),
        ({"entropy": lambda y, a: y}, "real scalar.*shape"),
        ({"entropy": lambda y, a: 1j * y[0]}, "real scalar.*complex"),
        ({"entropy": relaxad.SquaredNorm(np.ones(3))}, "`weights` of `SquaredNorm`"),
        ({"entropy": None, "relaxation": "idt"}, "needs an entropy"),
        ({"method": EULER}, "first-order"),
        ({"entropy": [], "relaxation": "projection"}, "needs an entropy"),
        ({"entropy": [energy, energy], "relaxation": "rrk"}, "keeps one law.*projection"),
        ({"entropy": [lambda y, a: None]}, "a number or an array"),
        ({"entropy": [lambda y, a: y[:0]]}, "a number or an array"),
        ({"entropy": [energy], "method": EULER}, "order two or more"),
        ({"entropy": [energy], "method": relaxad.Tableau([[0.5]], [1])}, "two stages or more"),
        ({"entropy": [energy], "linearization": "frozen_gamma"}, "`linearization` is about γ"),
        ({"entropy": [energy], "root_finder": "bisection"}, "`root_finder` is about γ"),
        ({"method": "DOP853"}, "nearest of ours is Verner8. Valid values are RK2, RK3, RK4"),
        ({"method": "LSODA"}, "nearest of ours is ESDIRK4"),
        ({"method": "tsit"}, "nearest of ours is Tsit5"),
        ({"method": diffrax.ReversibleHeun()}, "no Runge-Kutta tableau"),
        ({"method": diffrax.Sil3()}, "different weights"),
        ({"method": "KenCarp3"}, "relaxad.IMEX"),
        ({"relaxation": "yes"}, "Valid values are 'rrk', 'idt', 'none'"),
        ({"linearization": "frozen"}, "Valid values are 'proper', 'frozen_gamma'"),
        ({"root_finder": "brent"}, "Valid values are 'newton', 'bisection'"),
        ({"on_no_root": True}, "Valid values are 'fail', 'unrelaxed'"),
        ({"throw": "no"}, "Valid values are True, False"),
        ({"gamma_bounds": (1.1, 2)}, "0 < low < 1 < high"),
        ({"max_steps": 0}, "`max_steps` must be a whole number"),
        ({"checkpoints": 2.5}, "`checkpoints` must be a whole number"),
        ({"atol": 1e-3}, "need `rtol` too"),
        ({"rtol": 0}, "pass `atol` too"),
        ({"rtol": 1e-3, "method": "RK4"}, "RK4 has none. Use one of SSPRK104, BS3"),
        ({"rtol": -1, "atol": 1e-6, "method": "BS3"}, "`rtol` and `atol` must be finite"),
        (ADAPTIVE | {"atol": [1e-6, 0]}, "`atol` not zero"),
        (ADAPTIVE | {"atol": np.ones(3)}, r"`atol` has the shape \(3,\) where `y0` has \(2,\)"),
        (ADAPTIVE | {"rtol": {"q": 1e-3}}, "`rtol` must be real"),
        (ADAPTIVE | {"rtol": 1e-3j}, "`rtol` must be a real scalar"),
        (ADAPTIVE | {"rtol": {"p": 1e-3}, "y0": {"q": 1.0}}, "a pytree like `y0`"),
        (ADAPTIVE | {"dtmax": 0}, "`dtmax` must be positive"),
        (ADAPTIVE | {"dtmax": np.nan}, "`dtmax` must be positive"),
        (ADAPTIVE | {"dtmax": 1e-12}, "Use a larger `dtmax`"),
        ({"dtmax": 0.5}, "`dtmax` bounds adaptive steps"),
        ({"jump_ts": [1.0, np.nan]}, "`jump_ts` holds a NaN"),
        ({"jump_ts": [[1.0]]}, "`jump_ts` must be a one-dimensional array"),
        ({"linear_solver": lineax.LU(), "method": "RK4"}, "RK4 has none"),
        ({"linear_solver": "lu", "method": "DIRK3"}, "lineax solvers"),
        ({"dt": 1e-12}, "past the limit of 100,000,000"),
        ({"y0": np.ones(10**5), "f": lambda t, y, a: y, "dt": 1e-5, "saveat": "steps"}, "8 GiB"),
    ],
)
def test_refused_at_once(options, message):
    with pytest.raises(ValueError, match=message):
        swing(**{"throw": False} | options)


@pytest.mark.parametrize(
    ("options", "right"),
    [
        ({"f": lambda y, t: y}, "f(t, y, args)"),
        ({"f": lambda y, t, args: y}, "f(t, y, args)"),
        ({"f": relaxad.IMEX(pendulum, lambda t, y: y)}, "f(t, y, args)"),
        ({"entropy": lambda y: y[0]}, "entropy(y, args)"),
        ({"entropy": relaxad.Conserved(lambda y: y[0])}, "entropy(y, args)"),
        ({"entropy": [energy, 1.0]}, "entropy(y, args)"),
        ({"entropy": relaxad.SquaredNorm}, "SquaredNorm()"),
    ],
)
def test_wrong_signature_shows_the_right_one(options, right):
    with pytest.raises(TypeError, match=re.escape(right)):
        swing(**options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"b": [0.5, 0.4]}, "must sum to 1"),
        ({"c": [0, 0.5]}, "row sums"),
        ({"a": [[0]]}, "must be 2 by 2"),
        ({"a": [[0, 0], [np.nan, 0]]}, "finite numbers"),
        ({"b_embedded": [1]}, "has 1 entries"),
        ({"b_embedded": [0.5, 0.5]}, "must differ"),
        ({"a_explicit": [[0, 0], [0.5, 0.5]]}, "strictly lower"),
    ],
)
def test_inconsistent_tableau(arguments, message):
    with pytest.raises(ValueError, match=f"Inconsistent tableau.*{message}"):
        relaxad.Tableau(**{"a": [[0, 0], [1, 0]], "b": [0.5, 0.5]} | arguments)


def test_explicit_part_that_links_coupled_stages_is_refused():
    method = relaxad.Tableau([[0.2, -0.2], [0.5, 0.5]], [0.5, 0.5], a_explicit=[[0, 0], [1, 0]])
    with pytest.raises(ValueError, match="solves together"):
        swing(f=relaxad.IMEX(pendulum, pendulum), method=method)


def test_numpy_in_f_points_to_jax_numpy():
    with pytest.raises(jax.errors.TracerArrayConversionError, match=r"in place of `numpy`"):
        swing(f=lambda t, y, _: np.sin(y))


def test_f_that_couples_members_is_refused():
    def final(y0):
        return swing(y0, f=lambda t, y, _: jax.lax.psum(y, "members")).y1

    with pytest.raises(ValueError, match="named axis"):
        jax.vmap(final, axis_name="members")(np.ones((3, 2)))


def test_traced_times_ask_for_max_steps():
    with pytest.raises(ValueError, match="Pass `max_steps`"):
        jax.jit(lambda t1: swing(t1=t1).y1)(1.0)


def test_interval_that_float32_cannot_hold():
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        swing(t0=1e9, t1=1e9 + 10)


def test_ensemble_whose_steps_are_too_many_to_keep():
    def final(y0, **options):
        return relaxad.solve(lambda t, y, _: -y, y0, t1=1.0, rtol=1e-3, **options).y1.sum()

    starts = jax.ShapeDtypeStruct((10**5, 6), float)
    for options in {"dense": True}, {"saveat": "steps"}:
        with pytest.raises(ValueError, match=r"100000 members.*8 GiB.*smaller `max_steps`"):
            jax.eval_shape(jax.vmap(functools.partial(final, **options)), starts)
        jax.eval_shape(jax.vmap(functools.partial(final, max_steps=99, **options)), starts)


def test_traced_values_get_the_same_checks():
    @jax.jit
    def result(**options):
        return swing(**options, method="BS3", throw=False).result

    good = {"y0": Y0, "t1": 1.0, "dt": 0.1, "saveat": np.array([0.2, 0.4]), "rtol": 1e-3}
    good |= {"atol": np.full(2, 1e-6), "dtmax": 1.0, "jump_ts": np.array([0.3])}
    for change, expected in [
        ({}, RESULTS.successful),
        ({"dt": 0.0}, RESULTS.invalid_dt),
        ({"dt": np.nan}, RESULTS.invalid_dt),
        ({"t1": np.inf}, RESULTS.invalid_interval),
        ({"y0": np.array([np.inf, 0])}, RESULTS.invalid_y0),
        ({"saveat": np.array([0.4, 0.2])}, RESULTS.invalid_saveat),
        ({"saveat": np.array([0.4, 1.2])}, RESULTS.invalid_saveat),
        ({"rtol": -1.0}, RESULTS.invalid_tolerance),
        ({"atol": np.array([1, np.nan])}, RESULTS.invalid_tolerance),
        ({"dtmax": -1.0}, RESULTS.invalid_dtmax),
        ({"jump_ts": np.array([np.nan])}, RESULTS.invalid_jump_ts),
    ]:
        assert result(**good | change) == expected


def nan_after_one(t, y, gravity):
    return pendulum(t, y, gravity) + 0 * jnp.sqrt(1.02 - t)


FAILURES = {
    "no_root": {"y0": [2.1, 0.0], "t1": 10.0, "method": "RK2", "gamma_bounds": (0.99, 1.01)},
    "nonfinite_state": {"f": nan_after_one},
    "nonfinite_entropy": {"entropy": lambda y, g: jnp.log(y[0] - 2)},
    "stage_not_converged": {"f": lambda t, y, _: y**2, "entropy": None, "method": "Gauss4"},
    "max_steps_reached": {"max_steps": 12},
    "not_conserved": {
        "f": lambda t, y, g: pendulum(t, y, g) - 1e-9 * (t > 1) * y,
        "entropy": relaxad.Conserved(energy),
    },
    "step_too_small": {
        "f": lambda t, y, _: y**2, "entropy": None, "method": "BS3", "rtol": 1e-3, "atol": 1e-6,
    },
}  # fmt: skip


@pytest.mark.parametrize("cause", FAILURES)
def test_failure_gives_cause_time_and_what_was_solved(cause):
    options = FAILURES[cause] | {"saveat": [0.0, 0.3, 2.0]}
    if cause == "nonfinite_entropy":
        options["saveat"] = [2.0]
    sol = swing(**options, throw=False)
    assert sol.result == getattr(RESULTS, cause) and not sol.success
    assert np.isfinite(sol.ys).all() and 0 <= sol.t1 < 2
    np.testing.assert_array_equal(sol.ts, np.minimum(options["saveat"], sol.t1))
    np.testing.assert_array_equal(sol.ys[-1], sol.y1)
    with pytest.raises(relaxad.SolveError, match=re.escape(RESULTS[sol.result])) as raised:
        swing(**options)
    assert f"t = {float(sol.t1):.12g} after {sol.num_steps} steps" in str(raised.value)


@pytest.mark.parametrize("cause", ["nonfinite_state", "nonfinite_entropy", "max_steps_reached"])
def test_advice_fits_the_kind_of_steps(cause):
    with pytest.raises(relaxad.SolveError, match="`dt`"):
        swing(**FAILURES[cause])
    for transform in (lambda f: f, jax.jit):
        with pytest.raises(Exception, match=re.escape(RESULTS[getattr(RESULTS, cause)])) as raised:
            transform(lambda: swing(**FAILURES[cause] | ADAPTIVE | {"rtol": 1e-6}).y1)().item()
        assert "`dt`" not in str(raised.value)


def test_last_good_state_is_that_of_the_healthy_solve():
    sol, whole = swing(max_steps=12, throw=False), swing(saveat="steps")
    assert_close((sol.y1, sol.t1), (whole.ys[12], whole.ts[12]))
    assert swing(max_steps=21).success


@pytest.mark.parametrize(
    "transform",
    [
        jax.jit,
        jax.grad,
        lambda f: jax.jit(jax.grad(f)),
        lambda f: jax.jit(jax.jacfwd(f)),
        lambda f: lambda g: jax.vmap(f)(jnp.array([g, g])),
    ],
    ids=["jit", "grad", "jit grad", "jit jacfwd", "vmap"],
)
def test_failure_raises_under_transforms(transform):
    def final(gravity):
        return swing(args=gravity, max_steps=5, entropy=None, method="RK2").y1[0]

    with pytest.raises(Exception, match=r"t = 0\.5 after 5 steps.*Raise `max_steps`"):
        jax.block_until_ready(transform(final)(1.0))


def test_failing_members_do_not_touch_the_others():
    def one(shared, y0, own):
        def f(t, y, _):
            return pendulum(t, y, shared) * jnp.sqrt(own - t) + (own > 100) * shared * y**9

        sol = swing(y0, shared, f=f, throw=False, saveat=[0.5, 1.5], on_no_root="unrelaxed")
        return jnp.where(sol.success, sol.y1.sum() + sol.ys.sum(), 0), sol.success

    @jax.jit
    def total(y0s, owns):
        def summed(*inputs):
            values, success = jax.vmap(one, (None, 0, 0))(*inputs)
            return values.sum(), (values, success)

        return jax.grad(summed, (0, 1, 2), has_aux=True)(1.1, y0s, owns)

    # Members: NaN from the start, healthy, NaN on the way, a NaN state, a blow-up, healthy.
    y0s = np.array([Y0, Y0 / 2, Y0, [np.nan, 1], Y0, Y0 / 3])
    owns = np.array([np.nan, 3.0, 1.0, 3.0, 101.0, 4.0])
    (shared, in_y0, in_own), (values, success) = total(y0s, owns)
    assert success.tolist() == [False, True, False, False, False, True]
    healthy = np.array([1, 5] * 3)
    wanted, (wanted_values, _) = total(y0s[healthy], owns[healthy])
    assert_close(shared, wanted[0] / 3)
    assert_close(values[success], wanted_values[:2], 0)
    assert_close((in_y0[success], in_own[success]), (wanted[1][:2], wanted[2][:2]))
    assert not in_y0[~success].any() and not in_own[~success].any()


def test_pendulum_over_the_top():
    options = {"y0": [2.05, 0.0], "t1": 200.0, "dt": 0.5, "method": "RK2", "relaxation": "rrk"}
    assert swing(**options, throw=False).result == RESULTS.no_root
    sol = swing(**options, on_no_root="unrelaxed", saveat="steps")
    changed = np.abs(np.diff(energy(sol.ys.T, 1.0))) > 1e-12
    assert sol.success and changed.sum() == sol.num_unrelaxed > 0


def test_wrong_conserved_squared_norm_is_noticed():
    with pytest.raises(relaxad.SolveError, match="declared `Conserved`"):
        swing(entropy=relaxad.Conserved(relaxad.SquaredNorm()))


def test_negative_weights_warn_only_where_dissipation_is_at_stake(recwarn):
    def trace(**options):
        jax.eval_shape(lambda: swing(**options).y1)

    with pytest.warns(UserWarning, match="Dopri5 has a negative weight"):
        trace(method="Dopri5")
    trace(method="Dopri5", entropy=relaxad.Conserved(energy))
    with pytest.warns(UserWarning, match="Dopri5 has a negative weight") as caught:
        trace(method="Dopri5", entropy=[relaxad.Conserved(energy), energy])
    assert caught[0].filename.endswith("helpers.py")
    trace(method="Dopri5", entropy=relaxad.Conserved([energy, energy]))
    trace(method="Dopri5", relaxation="none")
    trace(method="BS5")
    assert not [w for w in recwarn if "negative weight" in str(w.message)]


def test_the_manual_lists_every_result():
    page = (Path(__file__).parents[1] / "docs" / "failures.md").read_text()
    assert [s.name for s in Status if s > 0 and f"`{s.name}`" not in page] == []
