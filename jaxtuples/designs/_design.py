"""What a design is."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from jaxtuples.designs._allocation import Allocation
from jaxtuples.designs._assignment import Assignment
from jaxtuples.designs._shuffles import DRAWS, UNDECLARED


class Design(eqx.Module):
    """The base class of all designs. To write your own, subclass it and define `__call__`.

    A randomization test that is given `design=` draws the design again. Without that it shuffles
    the arms, and so takes only assignments that your design builds with `exchangeable=True`.
    """

    _drawing_methods: ClassVar[tuple[str, ...]] = ("__call__",)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith("jaxtuples."):
            return
        for name in cls._drawing_methods:
            owner = next(base for base in cls.__mro__ if name in vars(base))
            if owner is cls or not issubclass(owner, Design):
                setattr(cls, name, _answerable(vars(owner)[name]))

    @abc.abstractmethod
    def __call__(self, key: PRNGKeyArray, covariates: Float[ArrayLike, "units ..."]) -> Assignment:
        """Draw one assignment.

        Args:
            key: A JAX random key, which fixes the draw.
            covariates: An array of shape (units,) or (units, covariates). A design that ignores
                their values still takes the number of units from them.
        """


class AllocatedDesign(Design):
    """A design whose arms have fixed shares."""

    allocation: Allocation = eqx.field(static=True)

    @property
    def arms(self) -> int:
        """The number of arms."""
        return self.allocation.arms


def _answerable(method: Any) -> Callable[..., Any]:
    """A user's method, whose assignments have only its own word for their shuffles.

    That of a design which it calls does not count, since it may reject or alter those draws.
    """

    @functools.wraps(method)
    def draw(self: Design, *arguments: Any, **keywords: Any) -> Any:
        bound = method.__get__(self, type(self)) if hasattr(method, "__get__") else method
        drawn = bound(*arguments, **keywords)
        if not isinstance(drawn, Assignment) or drawn._shuffles.are_draws is False:
            return drawn
        return drawn._marked(DRAWS if drawn._shuffles.is_claim else UNDECLARED)

    return draw
