"""The user's `save_fn`, with its tangent and its adjoint."""

from typing import NamedTuple

import jax

from ..._core.masked_call import MaskedCall
from ..._core.model import Model, Varied
from ..._core.vector import Flag, Moment, Vector, zeros_like
from ..._stepping.operands import Saved


class SaveFunction(NamedTuple):
    """Maps a state to what is kept of it. It is called only where some member is `due`."""

    is_given: bool
    """Whether the user has given one. If not, the state itself is kept."""

    def value(self, model: Model, due: Flag, result: Saved) -> Saved:
        if not self.is_given:
            return result
        call = MaskedCall(Model.saved, model, due)
        return result._replace(y=call.value(Moment(result.t, result.y), _blank(model, result)))

    def push(self, model: Model, due: Flag, result: Saved, dot: Saved, p_dot: Varied) -> Saved:
        if not self.is_given:
            return dot
        call, at = MaskedCall(Model.saved, model, due), Moment(result.t, result.y)
        return dot._replace(y=call.push(at, Moment(dot.t, dot.y), p_dot, _blank(model, result)))

    def pull(
        self, model: Model, at: Moment, bar: Saved, varied: Varied
    ) -> tuple[Saved, Varied | None]:
        if not self.is_given:
            return bar, None
        (t_bar, y_bar), p_bar = MaskedCall(Model.saved, model, is_used(bar)).pull(at, bar.y, varied)
        return Saved(y_bar, bar.t + t_bar, bar.gamma), p_bar


def is_used(bar: Saved) -> Flag:
    """Whether anything depends on a save. If not, it is skipped, as zero times NaN is NaN."""
    return bar.y.max_norm() != 0


def _blank(model: Model, like: Saved) -> Vector:
    """Zeros of the type that the function returns. It is not called, as it may have effects."""
    return zeros_like(jax.eval_shape(Model.saved, model, like.t, like.y))
