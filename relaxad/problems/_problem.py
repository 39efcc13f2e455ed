"""A model with everything that `solve` needs."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from jaxtyping import Array


@dataclass(frozen=True, eq=False)
class Problem(Mapping[str, Any]):
    """Unpacks into the arguments of `solve`.

    Write `solve(**problem)`, or change some of them with `solve(**problem | {"dt": 0.05})`.
    """

    f: Callable
    y0: Array
    args: Any
    entropy: Any
    """A law, or a list of laws."""
    t1: float
    dt: float
    x: Array | None = None
    """For a PDE, where the state's values sit. It is not an argument of `solve`."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """Any further arguments that it needs, such as a `mass_matrix`."""

    def __iter__(self) -> Iterator[str]:
        return iter(("f", "y0", "args", "entropy", "t1", "dt", *self.options))

    def __len__(self) -> int:
        return len(list(iter(self)))

    def __getitem__(self, key: str) -> Any:
        if key not in iter(self):
            raise KeyError(key)
        return self.options[key] if key in self.options else getattr(self, key)

    def __or__(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        return {**self, **changes}
