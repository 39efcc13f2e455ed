"""What a race is about: an equation, and a loss on its saved states."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..measure import Program, compiled


class Way(NamedTuple):
    """One library with one method. Its programs return the gradient and the number of steps."""

    label: str
    settings: Sequence[float]
    """Tolerances or step sizes, the loosest first."""
    program: Callable[[float], Program]
    variants: Callable[[int], list["Way"]] = lambda steps: []
    """Other ways to the same gradient, once the number of steps is known."""
    unchecked: "Way | None" = None
    """The same way with `control_derivatives=False`, if that is another."""


@dataclass(frozen=True)
class Task:
    """The loss is a weighted sum of squares of the states at `times`."""

    f: Callable
    y0: Any
    args: Any
    times: Sequence[float]
    in_start: bool = False
    """Whether the gradient is in `y0`. If not, it is in `args`."""
    member_axes: tuple[int | None, int | None] | None = None
    """For an ensemble, the `vmap` axes of `y0` and `args`."""
    goal: float = 1e-6
    """The relative error of the gradient that each contender must reach."""
    options: dict = field(default_factory=dict)
    """Further arguments of `relaxad.solve`, such as the law."""
    dt: float | None = None
    """A step that is far too long. With one, the contenders try fixed steps too."""
    max_steps: int = 1024
    absolute: float = 1.0
    """`atol` over `rtol`."""
    units: Any = 1.0
    """What the gradient is multiplied by before its error is taken."""

    @property
    def t1(self):
        return float(self.times[-1])

    @property
    def varied(self):
        return jax.tree.map(jnp.asarray, self.y0 if self.in_start else self.args)

    @property
    def weights(self):
        """Uneven, because a plain sum of squares is often conserved."""
        is_batch = self.member_axes and self.member_axes[0] == 0
        shape = np.shape(self.y0)[1 if is_batch else 0 :]
        return np.linspace(0.5, 1.5, np.prod(shape), dtype=np.float32).reshape(shape)

    @property
    def tolerances(self):
        return 100 * self.goal * 10 ** -np.arange(0, 9.1, 0.25)

    @property
    def step_sizes(self):
        return self.dt * 2 ** -np.arange(0, 6.1, 0.25)

    def loss(self, states):
        """`states(y0, args, setting)` gives one member's saves and its number of steps."""
        if self.member_axes:
            states = jax.vmap(states, (*self.member_axes, None))

        def loss(varied, other, setting):
            ys, steps = states(*(varied, other)[:: 1 if self.in_start else -1], setting)
            return jnp.sum(self.weights * ys.real**2), jnp.max(steps)

        return loss

    def by_jax(self, states, transform=jax.grad):
        """From a setting to its program. All settings share one compilation."""
        fixed = jax.tree.map(jnp.asarray, self.args if self.in_start else self.y0)
        inputs, gradient = (self.varied, fixed), transform(self.loss(states), has_aux=True)
        once = cache(lambda: compiled(gradient, *inputs, 0.1))
        return lambda setting: once().at(*inputs, jnp.asarray(float(setting)))
