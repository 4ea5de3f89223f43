"""The effects that are estimated: those that a user names, or those that the design keeps."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtuples import contrasts
from jaxtuples._checking.shapes import whole_number
from jaxtuples._fractions import alias_chains, effect_name, effects_up_to
from jaxtuples._messages.text import listing
from jaxtuples.numpy._analysis._arms import Arms
from jaxtuples.numpy._analysis._schemes import Schemes
from jaxtuples.numpy._inputs import Labels

_MOST_WEIGHTS = 2**24


class Effects(NamedTuple):
    """A contrast of the arms, the order to show it in, and what the design does to it.

    `aliases` says what each estimate also holds, and `terms` gives the rows to test together.
    Where only some rows of the contrast are `kept`, all else refers to those.
    """

    contrast: contrasts.Contrast
    shown: Int[np.ndarray, " effects"] | None = None
    terms: dict[str, list[int]] | None = None
    aliases: tuple[str, ...] | None = None
    confounded: tuple[str, ...] = ()
    partly_confounded: tuple[str, ...] = ()
    kept: Int[np.ndarray, " effects"] | None = None

    @classmethod
    def of(
        cls,
        arms: Arms,
        schemes: Schemes | None = None,
        chosen: Any = None,
        order: int | None = None,
        *,
        is_ratio: bool = False,
    ) -> "Effects":
        """Those that `analyze` was asked for."""
        factors, fraction = arms.factors, arms.fraction
        if factors is None or chosen is not None:
            if order is not None:
                raise ValueError(
                    "order limits the factorial effects, so give factors and no contrast."
                )
            if isinstance(chosen, contrasts.Contrast) and fraction and not fraction.is_whole:
                is_full = chosen.shape[1] == 2**fraction.factors
                runs = chosen.on(fraction)[0] if is_full else chosen
                is_named = isinstance(chosen, contrasts.OnRuns)
                return cls(runs, aliases=None if is_named else ("+ its aliases",) * runs.shape[0])
            return cls(_named(arms, chosen, is_ratio=is_ratio))
        order = None if order is None else whole_number("order", order)
        if fraction is not None and not (fraction.is_whole and schemes is None):
            return _kept(arms, schemes, order)
        levels = factors.as_dict()
        contrast = contrasts.factorial(levels, order=order)
        if not factors.are_binary:
            return cls(contrast, np.concatenate(list(contrast.terms.values())), contrast.terms)
        return cls(contrast, _lowest_first(effects_up_to(len(levels), order or len(levels))))

    @property
    def names(self) -> Sequence[str]:
        """Those of the effects."""
        names = self.contrast.names
        return names if self.kept is None else tuple(names[int(row)] for row in self.kept)

    def keeping(self, is_kept: Bool[np.ndarray, " effects"]) -> "Effects":
        """These effects, with the others named as confounded."""
        if is_kept.all():
            return self
        names, kept = self.names, np.flatnonzero(is_kept)
        shown = np.arange(len(is_kept)) if self.shown is None else self.shown
        return Effects(
            self.contrast,
            np.searchsorted(kept, shown[is_kept[shown]]),
            aliases=self.aliases and tuple(self.aliases[row] for row in kept),
            confounded=tuple(names[int(row)] for row in shown[~is_kept[shown]]),
            kept=kept,
        )


def _kept(arms: Arms, schemes: Schemes | None, order: int | None) -> Effects:
    """A fraction's alias chains, less those that balance in no block."""
    factors, fraction = arms.factors, arms.fraction
    assert factors is not None
    assert fraction is not None
    chains = alias_chains(fraction, factors.names, order)
    effects = np.array([chain.effect for chain in chains])
    balanced = np.ones((1, len(chains)), bool)
    if schemes is not None:
        balanced = schemes.balance(np.array([chain.basic for chain in chains]))

    def names(chosen: np.ndarray) -> tuple[str, ...]:
        ordered = effects[chosen][_lowest_first(effects[chosen])]
        return tuple(effect_name(factors.names, effect) for effect in ordered.tolist())

    is_kept = np.asarray(balanced.any(0))
    if not (kept := [chain for chain, keeps in zip(chains, is_kept, strict=True) if keeps]):
        raise ValueError(
            f"The blocks confound {listing(names(~is_kept))}, which leaves nothing to estimate. "
            "Check the blocks, or leave out order=."
        )
    labels = [effect_name(factors.names, chain.effect) for chain in kept]
    return Effects(
        contrasts.of_chains(fraction, kept, labels),
        _lowest_first(effects[is_kept]),
        aliases=None if fraction.is_whole else tuple(chain.tail() for chain in kept),
        confounded=names(~is_kept),
        partly_confounded=names(is_kept & ~balanced.all(0)),
    )


def _lowest_first(effects: Int[np.ndarray, " effects"]) -> Int[np.ndarray, " effects"]:
    """By their number of factors, and then in the factors' order."""
    return np.lexsort([-effects, np.bitwise_count(effects)])


def _named(arms: Arms, chosen: Any, *, is_ratio: bool) -> contrasts.Contrast:
    if isinstance(chosen, contrasts.Contrast):
        return chosen
    names = [arms.name(code) for code in range(len(arms.labels.levels))]
    if chosen is None or isinstance(chosen, str):
        if chosen not in (None, "pairs"):
            raise ValueError(f"contrast must be 'pairs', a mapping or a matrix, not {chosen!r}.")
        if len(names) ** (2 if chosen is None else 3) > _MOST_WEIGHTS:
            raise ValueError(
                f"{len(names):,} arms give too many contrasts. Name the ones you need."
            )
        pairs = (contrasts.against_control if chosen is None else contrasts.all_pairs)(names)
        if not is_ratio:
            return pairs
        chosen = np.asarray(pairs)
    is_named = isinstance(chosen, Mapping)
    rows = chosen.values() if is_named else np.atleast_2d(np.asarray(chosen, float))
    weights = [_weights(arms, row, names) for row in rows]
    titles = (
        map(str, chosen)
        if is_named
        else ((_spell_ratio if is_ratio else _spell)(row, names) for row in weights)
    )
    return contrasts.matrix(np.array(weights), names=list(titles))


def _weights(arms: Arms, row: Any, names: list[str]) -> Float[np.ndarray, " arms"]:
    if isinstance(row, Mapping):
        weights = np.zeros(len(names))
        labels = Labels(np.array(names), weights) if arms.factors else arms.labels
        for label, weight in row.items():
            weights[labels.position("arm", label)] = weight
    elif (weights := np.asarray(row, float)).shape != (len(names),):
        raise ValueError(
            f"A contrast needs {len(names)} weights, for {listing(names)} in that order, or a "
            "mapping from arms to weights."
        )
    if not weights.any():
        raise ValueError("A contrast has no weight on any arm. Give it one, or leave it out.")
    return weights


def _spell(weights: Float[np.ndarray, " arms"], names: list[str]) -> str:
    """Such as 'cash - 0.5 control - 0.5 placebo'."""
    terms = [
        f"{'+' if weight > 0 else '-'} {'' if abs(weight) == 1 else f'{abs(weight):.3g} '}{name}"
        for weight, name in sorted(zip(weights, names, strict=True), key=lambda term: term[0] < 0)
        if weight
    ]
    return " ".join(terms).removeprefix("+ ")


def _spell_ratio(weights: Float[np.ndarray, " arms"], names: list[str]) -> str:
    """Such as 'cash / control^0.5 / placebo^0.5'."""
    terms = [
        f"{'*' if weight > 0 else '/'} {name}{'' if abs(weight) == 1 else f'^{abs(weight):.3g}'}"
        for weight, name in sorted(zip(weights, names, strict=True), key=lambda term: term[0] < 0)
        if weight
    ]
    return " ".join(["1", *terms]).removeprefix("1 * ")
