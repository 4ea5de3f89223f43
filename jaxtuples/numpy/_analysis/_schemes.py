"""Recognising confounded blocks, which each hold a regular fraction of the arms."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxtuples._fractions import Fraction
from jaxtuples.designs import Confounding


class Schemes(NamedTuple):
    """Sets of parallel fractions that hold every arm between them.

    A block that fits none has scheme -1. Where blocks make up replicates in the order of their
    labels, `replicate` numbers those, and is -1 for the other blocks.
    """

    principals: tuple[Fraction, ...]
    of_block: Int[np.ndarray, " blocks"]
    replicate: Int[np.ndarray, " blocks"]

    @classmethod
    def of(
        cls,
        make_ups: Int[np.ndarray, "kinds arms"],
        kind: Int[np.ndarray, " blocks"],
        leftover: Bool[np.ndarray, " blocks"],
    ) -> "Schemes":
        """From the blocks of a 2**K factorial."""
        bits, parallel = make_ups.shape[1].bit_length() - 1, {}
        for number in np.unique(kind[~leftover]).tolist():
            fraction = Fraction.spanning(bits, arms := np.flatnonzero(make_ups[number]))
            if 1 < fraction.runs == len(arms) and not np.ptp(make_ups[number, arms]):
                parallel.setdefault(fraction.basis, []).append(number)
        whole = sorted(basis for basis, kinds in parallel.items() if make_ups[kinds].any(0).all())
        of_kind = np.full(len(make_ups), -1)
        for scheme, basis in enumerate(whole):
            of_kind[parallel[basis]] = scheme
        of_block, replicate = np.where(leftover, -1, of_kind[kind]), np.full(len(kind), -1)
        if len(whole) == 1 and len(parallel[whole[0]]) == (kinds := 2 ** (bits - len(whole[0]))):
            in_turn = np.flatnonzero(~leftover)
            in_turn = in_turn[: len(in_turn) // kinds * kinds].reshape(-1, kinds)
            in_turn = in_turn[(of_block[in_turn] == 0).all(1)]
            if np.diff(np.sort(kind[in_turn], 1)).all():
                replicate[in_turn] = np.arange(len(in_turn))[:, None]
        return cls(tuple(Fraction(bits, basis) for basis in whole), of_block, replicate)

    @property
    def is_partial(self) -> Bool[np.ndarray, " blocks"]:
        """The blocks that fit a scheme, and lack some arms."""
        return np.array([not each.is_whole for each in self.principals] + [False])[self.of_block]

    def balance(self, effects: Int[np.ndarray, " effects"]) -> Bool[np.ndarray, "schemes effects"]:
        """Whether each effect's signs balance within a scheme's blocks."""
        return np.array([principal.chains(effects)[0] > 0 for principal in self.principals])

    def lost(self, kept: Bool[np.ndarray, " blocks"]) -> Bool[np.ndarray, " effects"]:
        """The effects that balance in none of these blocks."""
        effects = np.arange(2 ** self.principals[0].factors)
        return ~self.balance(effects)[np.unique(self.of_block[kept])].any(0) & (effects > 0)

    def lacking(self, cells: Int[np.ndarray, "blocks arms"]) -> Bool[np.ndarray, " blocks"]:
        """The blocks of those schemes that have none of these units in some arm."""
        seen = [cells[self.of_block == scheme].any(0) for scheme in range(len(self.principals))]
        return np.array([not arms.all() for arms in seen] + [False])[self.of_block]

    def arranged(
        self, kept: Bool[np.ndarray, " blocks"]
    ) -> tuple[Int[np.ndarray, " kept"], Confounding]:
        """The kept blocks with whole replicates first, and what the core needs to know of them."""
        is_whole = (self.replicate >= 0) & ~np.isin(self.replicate, self.replicate[~kept])
        order = np.concatenate([np.flatnonzero(is_whole), np.flatnonzero(kept & ~is_whole)])
        used, scheme = np.unique(self.of_block[order], return_inverse=True)
        principals = [self.principals[number] for number in used.tolist()]
        arms = np.arange(2 ** principals[0].factors)
        kinds = max(len(arms) // principal.runs for principal in principals)
        holds = np.array([np.isin(arms, principal.arms) for principal in principals])
        return order, Confounding(
            scheme.astype(np.int32), holds, int(is_whole.sum()) // kinds, kinds
        )
