"""Where a projection is barely defined. The judge is the true solution and its sensitivity."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Y0, assert_close, energy, exhaustive, flat, pendulum, swing, true_flow
from scipy.linalg import expm

import relaxad
from relaxad import RESULTS, Conserved, problems

pytestmark = pytest.mark.optimized


@functools.cache
def program(f, laws, **options):
    def final(y0, args, t1, dt):
        given = {"t1": t1, "dt": dt, "args": args, "entropy": list(laws), "max_steps": 4000}
        sol = relaxad.solve(f, y0, **given, **options)
        return sol.y1, sol

    return jax.jit(jax.jacrev(final, has_aux=True))


def assert_right(f, laws, y0, args, t1, dt, tolerance, drift=1e-12):
    jacobian, sol = program(f, laws)(jnp.asarray(y0), args, t1, dt)
    y0, y1 = np.asarray(y0, float), np.asarray(sol.y1, float)
    exact, sensitivity = true_flow(f, y0, args, t1)
    assert_close(y1, exact, tolerance)
    assert_close(jacobian, sensitivity, tolerance)
    before, after = (flat([law(y, args) for law in laws]) for y in (y0, y1))
    assert np.abs(after - before).max() <= drift and sol.num_unrelaxed == 0


def raised_energy(y, gravity):
    return y[0] ** 2 / 2 + gravity * (1 - jnp.cos(y[1]))


SWING = pendulum, (Conserved(raised_energy),)


@pytest.mark.parametrize(
    ("y0", "gravity"),
    [
        ([0.0, 0.0], 1.0),
        ([0.0, np.pi], 1.0),
        ([1e-13, 2 * np.pi], 1.0),
        ([1e-6, 2 * np.pi], 1.0),
        ([1.5, 1.0], 0.0),
        ([1.5, 1.0], 1e-9),
    ],
    ids=["rest", "upside down", "a turn later", "nearly so", "uniform motion", "nearly uniform"],
)
def test_rest_and_uniform_motion(y0, gravity):
    assert_right(*SWING, np.array(y0), gravity, 5.0, 0.1, 1e-5)


def test_float32():
    starts = [a * np.array(y) for a in (1, 0.1, 1e-2, 1e-3, 1e-9, 0) for y in ([0.5, 1], [1, 0])]
    for y0 in [*starts, [2.2, 0], [1e-6, 2 * np.pi], [0, np.pi]]:
        for t1, dt in [(5.0, 0.1), (1.0, 1e-3), (0.5 + 1e-7, 0.125)]:
            assert_right(*SWING, np.float32(y0), 1.0, t1, dt, 1e-4, drift=1e-5)


def orbit(t, y, mass):
    return jnp.concatenate([y[3:], -mass * y[:3] / jnp.linalg.norm(y[:3]) ** 3])


def orbital_energy(y, mass):
    return y[3:] @ y[3:] / 2 - mass / jnp.linalg.norm(y[:3])


def angular_momentum(y, mass):
    return jnp.cross(y[:3], y[3:])


ORBIT = orbit, (Conserved(orbital_energy), Conserved(angular_momentum))


def perihelion(eccentricity, tilt=0.0):
    speed = np.sqrt((1 + eccentricity) / (1 - eccentricity))
    return np.array([1 - eccentricity, 0, 0, 0, speed * np.cos(tilt), speed * np.sin(tilt)])


@pytest.mark.parametrize("eccentricity", [0, 1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 0.1])
def test_circular_orbit_with_energy_and_angular_momentum(eccentricity):
    """Plain RK4 errs by 2.6e-4 and 5e-2. The exact derivative would be far worse than that."""
    assert_right(*ORBIT, perihelion(eccentricity), 1.0, 30.0, 0.1, 1e-4)
    assert_right(*ORBIT, perihelion(eccentricity, 0.5), 1.0, 30.0, 0.3, 1e-2)


@pytest.mark.parametrize("tilt", [0, 1e-12, 1e-8, 1e-4, 1e-3, 1e-2])
def test_orbit_that_is_nearly_in_a_coordinate_plane(tilt):
    assert_right(*ORBIT, perihelion(0.3, tilt), 1.0, 20.0, 0.05, 5e-5)


@pytest.mark.exhaustive
def test_two_laws_in_float32():
    for eccentricity in (0, 1e-3, 0.3):
        y0 = np.float32(perihelion(eccentricity, 0.5))
        assert_right(*ORBIT, y0, 1.0, 10.0, 0.05, 2e-4, drift=1e-5)


@pytest.mark.exhaustive
def test_units_and_sizes_of_laws_change_nothing():
    """In these units the squares of the slopes, and of the laws, leave the range of float32."""
    units = np.repeat([1e21, 1e-21], 3)
    wanted = program(*ORBIT)(perihelion(0.3, 0.5), 1.0, 10.0, 0.2)
    for dtype, tolerance in [(np.float64, 1e-11), (np.float32, 1e-4)]:
        unit = units.astype(dtype)
        laws = [
            Conserved(lambda y, m, unit=unit: 1e6 * orbital_energy(y / unit, m)),
            Conserved(lambda y, m, unit=unit: 1e-6 * angular_momentum(y / unit, m)),
        ]

        def final(y0, unit=unit, laws=laws):
            given = {"t1": 10.0, "dt": 0.2, "args": 1.0, "entropy": laws}
            y1 = relaxad.solve(lambda t, y, m: unit * orbit(t, y / unit, m), unit * y0, **given).y1
            return y1 / unit, y1 / unit

        found = jax.jit(jax.jacrev(final, has_aux=True))(perihelion(0.3, 0.5).astype(dtype))
        assert_close(found[1], wanted[1].y1, tolerance)
        assert_close(found[0], wanted[0], tolerance)


def test_laws_that_follow_from_the_first_change_nothing():
    laws = (raised_energy, raised_energy, lambda y, g: 1e12 * energy(y, g), lambda y, g: 7.0)
    laws = (*map(Conserved, laws), Conserved(lambda y, g: jnp.exp(energy(y, g))))
    for y0 in (Y0, 1e-5 * Y0):
        (found, sol), (wanted, alone) = (
            program(pendulum, given)(jnp.asarray(y0), 1.0, 5.0, 0.25) for given in (laws, SWING[1])
        )
        assert_close(sol.y1, alone.y1)
        assert_close(found, wanted)


@pytest.mark.exhaustive
def test_quantum_gate_stays_unitary():
    levels, ladder = np.diag([0, 1, 1.9, 2.7]), np.diag(np.sqrt([1, 2, 3]), 1)

    def hamiltonian(drive):
        return levels + drive[0] * (ladder + ladder.T) + drive[1] * 1j * (ladder - ladder.T)

    def overlap(gate):
        return jnp.real(jnp.sum(np.exp(1j * np.arange(16)).reshape(4, 4) * gate))

    def solved(drive):
        gate = relaxad.solve(
            lambda t, u, drive: -1j * hamiltonian(drive) @ u, np.eye(4, dtype=complex), t1=5.0,
            dt=0.05, args=drive, entropy=[Conserved(lambda u, _: u.conj().T @ u - np.eye(4))],
        ).y1  # fmt: skip
        return overlap(gate), gate

    evaluate = jax.jit(jax.grad(solved, has_aux=True))
    exact = jax.jit(
        jax.grad(lambda drive: overlap(jax.scipy.linalg.expm(-5j * hamiltonian(drive))))
    )
    for drive in np.array([[0, 0], [1e-8, 0], [1e-5, 1e-5], [1e-3, 0], [0.3, 0], [0.3, -0.2]]):
        gradient, gate = evaluate(drive)
        assert_close(gate.conj().T @ gate, np.eye(4), 1e-13)
        assert_close(gate, expm(-5j * hamiltonian(drive)), 2e-4)
        assert_close(gradient, exact(drive), 1e-3)


@pytest.mark.exhaustive
def test_driven_from_rest():
    """Heun's first step gains energy that its quadrature does not see, so it is taken plainly."""

    def f(t, y, force):
        return jnp.stack([y[1], force * jnp.sin(3 * t) - y[0] - 0.1 * y[1]])

    for force in (0.0, 1e-9, 1.0):
        run = program(f, (relaxad.SquaredNorm(),), method="RK2")
        _, sol = run(jnp.zeros(2), force, 5.0, 0.01)
        assert_close(sol.y1, force * true_flow(f, np.zeros(2), 1.0, 5.0)[0], 1e-3)
        assert sol.num_unrelaxed == (force != 0)


@pytest.mark.exhaustive
def test_spins_that_barely_leave_their_axis():
    """A length is mostly the component that does not move, and so cannot absorb its roundoff."""

    def f(t, y, field):
        return jnp.cross(y, jnp.roll(y, 1, 0) + jnp.roll(y, -1, 0) + field * jnp.array([0, 0, 1]))

    laws = (Conserved(lambda y, _: jnp.sum(y**2, axis=1)),)
    for tilt in (1, 1e-3, 1e-6, 1e-9, 0):
        y0 = np.array([0, 0, 1]) + tilt * np.random.default_rng(0).normal(size=(4, 3)) / 3
        plain, exact = program(f, ())(y0, 0.5, 3.0, 0.05)[0], true_flow(f, y0, 0.5, 3.0)[1]
        plain_error = np.abs(flat(plain) - flat(exact)).max() / np.abs(exact).max()
        assert_right(f, laws, y0, 0.5, 3.0, 0.05, 3 * plain_error)


@pytest.mark.exhaustive
def test_nearly_dependent_laws_do_not_drift():
    """The Toda lattice near rest, with the traces of the powers of its Lax matrix."""

    def f(t, y, _):
        return jnp.stack(
            [y[0] * (jnp.roll(y[1], -1) - y[1]), 2 * (y[0] ** 2 - jnp.roll(y[0], 1) ** 2)]
        )

    def traces(y, _):
        upper = jnp.roll(jnp.diag(y[0]), 1, axis=1)
        matrix = jnp.diag(y[1]) + upper + upper.T
        return [jnp.trace(jnp.linalg.matrix_power(matrix, k)) for k in range(1, 7)]

    y0 = np.array([[0.5], [0]]) + 0.01 * np.random.default_rng(1).normal(size=(2, 6))
    assert_right(f, (Conserved(traces),), y0, None, 60.0, 0.02, 1e-5)


def damped(t, y, rate):
    return pendulum(t, y, 1.0) - rate * y


def test_laws_that_cannot_all_be_met():
    """The quadratures of a law's decay and of its square's do not agree."""
    laws = [lambda y, _: raised_energy(y, 1.0), lambda y, _: raised_energy(y, 1.0) ** 2]
    given = {"f": damped, "entropy": laws, "dt": 0.25, "t1": 2.0, "method": "RK2"}
    with pytest.raises(relaxad.SolveError, match=r"t = 0 .*cannot all be met"):
        swing(args=0.1, **given)
    assert swing(args=0.0, **given).success


@pytest.mark.exhaustive
def test_steps_that_cannot_be_projected_may_be_taken_plainly():
    laws = (lambda y, _: raised_energy(y, 1.0), lambda y, _: raised_energy(y, 1.0) ** 2)
    found, sol = program(damped, laws, on_no_root="unrelaxed")(Y0, 0.1, 2.0, 0.25)
    wanted, plain = program(damped, ())(Y0, 0.1, 2.0, 0.25)
    assert sol.num_unrelaxed == sol.num_steps == 8
    assert_close((sol.y1, found), (plain.y1, wanted))


def test_other_failures_are_named():
    def law(y, p):
        return energy(y, 1.0) + 0 * jnp.log(p[1])

    def result(leak=0.0, domain=1.0, dt=0.1):
        given = {"f": lambda t, y, p: damped(t, y, p[0]), "t1": 100.0, "dt": dt, "throw": False}
        return swing([1.0, 0], np.array([leak, domain]), entropy=[Conserved(law)], **given).result

    assert result() == RESULTS.successful
    assert result(leak=1e-9) == RESULTS.not_conserved
    assert result(domain=-1.0) == RESULTS.nonfinite_entropy
    # Projection would keep this unstable solve bounded, and meaningless.
    assert result(dt=3.5) == RESULTS.laws_not_met


@pytest.mark.parametrize("law", [exhaustive(relaxad.SquaredNorm()), lambda y, _: jnp.cosh(y).sum()])
def test_dissipated_law_never_grows_on_the_way_to_rest(law):
    def f(t, y, rate):
        slope = jax.grad(law)(y, None)
        return jnp.stack([-slope[1], slope[0]]) - rate * slope

    def final(rate):
        given = {"t1": 900.0, "dt": 0.3, "method": "RK2", "saveat": "steps"}
        sol = relaxad.solve(f, [1.0, 0.5], args=rate, entropy=[law], **given)
        return sol.y1[0], sol

    evaluate = jax.jit(jax.grad(final, has_aux=True))
    # Plain RK2 amplifies an oscillation faster than the weaker damping removes it.
    for rate in (1e-4, 1.0):
        slope, sol = evaluate(rate)
        assert np.diff(jax.vmap(law, (0, None))(sol.ys, None)).max() <= 1e-15
    assert np.abs([*sol.y1, slope]).max() < 1e-290


@pytest.mark.exhaustive
def test_law_does_not_drift_over_100000_steps():
    for dt in (0.1, 2e-3, 2e-5, 5e-6, 1e-8):
        sol = swing(t1=100_000 * dt, dt=dt, method="RK2", entropy=[Conserved(energy)])
        assert abs(energy(sol.y1, 1.0) / energy(Y0, 1.0) - 1) <= 1e-12


@pytest.mark.exhaustive
def test_members_checkpoints_saves_and_time_reversed():
    """One member is ordinary, one circular, one runs backward, and one fails."""
    laws = [Conserved(problems.kepler().entropy), Conserved(lambda y, _: y[0] * y[3] - y[1] * y[2])]

    def one(y0, mass, t1, checkpoints=None):
        given = {"y0": y0, "args": mass, "t1": t1, "dt": 0.2, "entropy": laws, "max_steps": 40}
        options = {"saveat": t1 * jnp.array([0.3]), "checkpoints": checkpoints, "throw": False}
        sol = relaxad.solve(**problems.kepler() | given, method="RK2", **options)
        return jnp.where(sol.success, jnp.sin(sol.y1).sum() + sol.ys.sum(), 0)

    def total(y0s, mass):
        return jax.vmap(functools.partial(one, checkpoints=3), (0, None, 0))(y0s, mass, t1s).sum()

    y0s = np.array([*(problems.kepler(e).y0 for e in (0.3, 0, 0.2)), np.zeros(4)])
    t1s = np.array([6.1, 0.7, -3.3, 1.0])
    single = jax.jit(jax.value_and_grad(one, (0, 1)))
    values, (in_y0, in_mass) = jax.tree.map(
        lambda *x: np.stack(x), *map(single, y0s[:3], [1.0] * 3, t1s)
    )
    value, (found_y0, found_mass) = jax.jit(jax.value_and_grad(total, (0, 1)))(y0s, 1.0)
    assert values.all() and not found_y0[3].any()
    assert_close(
        (value, found_y0[::2], found_mass),
        (values.sum(), [in_y0[0], in_y0[2]], in_mass.sum()),
        1e-7,
    )
    assert_close(found_y0[1], in_y0[1], 1e-7)


@pytest.mark.exhaustive
def test_stiff_reactions_keep_their_mass():
    def f(t, y, rate):
        slow, fast = rate * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-slow, slow - fast, fast]

    def final(rate, laws):
        given = {"t1": 40.0, "method": "ESDIRK4", "rtol": 1e-7, "atol": 1e-12}
        return relaxad.solve(f, [1.0, 0, 0], args=rate, entropy=laws, **given).y1

    found, wanted = (
        jax.jvp(functools.partial(final, laws=laws), (0.04,), (1.0,))
        for laws in ([Conserved(lambda y, _: y.sum())], None)
    )
    np.testing.assert_allclose(found, wanted, rtol=1e-5)
