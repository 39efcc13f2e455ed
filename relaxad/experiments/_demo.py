"""`relaxad demo`: recover a pendulum's gravity and initial state from noisy observations."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from .. import Solution, problems, solve

Unknowns = Float[Array, " 3"]
NAMES = ("initial velocity", "initial angle", "gravity")
NOISE, ITERATIONS = 0.02, 400


def demo() -> bool:
    """Run and print the fit. Returns whether it recovered the truth with an exact gradient."""
    pendulum, times = problems.pendulum(), np.linspace(0.25, 10, 40)
    truth, guess = jnp.array([1.5, 1.0, 1.0]), jnp.array([1.2, 0.7, 0.8])

    def swing(x: Unknowns, **options: Any) -> Solution:
        return solve(**pendulum | {"y0": x[:2], "args": x[2], "t1": 10.0} | options)

    noise = NOISE * np.random.default_rng(0).standard_normal((len(times), 2))
    observed = swing(truth, saveat=times, dt=0.01).ys + noise

    @jax.jit
    @jax.value_and_grad
    def misfit(x: Unknowns) -> Float[Array, ""]:
        return jnp.mean((swing(x, saveat=times).ys - observed) ** 2)

    print(f"Fitting a pendulum to {len(times)} observations with noise {NOISE} (Adam, relaxed RK4)")
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, ITERATIONS))
    update = jax.jit(optimizer.update)
    fit: Any = guess
    state = optimizer.init(fit)
    for iteration in range(ITERATIONS + 1):
        loss, gradient = misfit(fit)
        if iteration % 50 == 0:
            print(f"  iteration {iteration:3}   loss {loss:.3e}", flush=True)
        change, state = update(gradient, state)
        fit = optax.apply_updates(fit, change)

    print(f"\n{'':18}{'start':>8}{'fit':>8}{'truth':>8}")
    for name, *values in zip(NAMES, guess, fit, truth, strict=True):
        print(f"  {name:16}" + "".join(f"{value:8.4f}" for value in values))

    print("\nRelative entropy drift of the fitted pendulum at t = 1000")
    start = pendulum.entropy(fit[:2], fit[2])
    for label, relaxation in (("relaxed RK4", "rrk"), ("plain RK4", "none")):
        end = pendulum.entropy(swing(fit, t1=1000.0, relaxation=relaxation).y1, fit[2])
        print(f"  {label:16}{abs(end / start - 1):8.1e}")

    differences = [(misfit(guess + h)[0] - misfit(guess - h)[0]) / 2e-6 for h in 1e-6 * np.eye(3)]
    error = np.linalg.norm(misfit(guess)[1] - np.array(differences)) / np.linalg.norm(differences)
    print(f"\nRelative error of jax.grad against finite differences: {error:.1e}")
    return bool(error < 1e-7 and np.abs(fit - truth).max() < NOISE)
