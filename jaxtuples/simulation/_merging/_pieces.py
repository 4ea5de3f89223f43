"""Results taken apart into ranges of one scenario, and those put in order."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxtuples._checking.shapes import is_traced
from jaxtuples.simulation._diagnosing import Study, Summary


class Piece(NamedTuple):
    """One scenario of the result at `place`. It `is_spare` if it came along as a baseline."""

    name: Any
    study: Any
    place: int
    is_spare: bool

    @property
    def start(self) -> int:
        return self.study.start

    @property
    def stop(self) -> int:
        study = self.study
        count = study.sums.statuses.sum() if isinstance(study, Summary) else len(study.status)
        return self.start + int(count)

    def __str__(self) -> str:
        return f"results[{self.place}]" + ("" if self.name == () else f"[{self.name!r}]")


def pieces_of(results: Any) -> list[Piece]:
    """Every scenario of every result. A lone study has the name `()`."""
    if isinstance(results, Study | Summary | Mapping) or not isinstance(results, Iterable):
        raise TypeError("merge takes one list of results, as in merge([first, second]).")
    pieces = []
    for place, result in enumerate(results):
        named = result if isinstance(result, Mapping) else {(): result}
        for name, study in named.items():
            if not isinstance(study, Study | Summary):
                raise TypeError(
                    "merge takes what simulate or load returns, before it is diagnosed, and "
                    f"results[{place}] holds a {type(study).__name__}."
                )
            if is_traced(study) or study.truth.ndim != 1:
                raise ValueError(
                    f"results[{place}] is traced or batched. Merge outside jit, vmap and grad, and "
                    "one member of a batch at a time."
                )
            pieces.append(Piece(name, study, place, len(named) > 1 and _is_baseline(study)))
    if not pieces:
        raise ValueError("There is nothing to merge: the list of results is empty.")
    if len({piece.name == () for piece in pieces}) > 1:
        raise ValueError("Some results have names and some do not. Pass each as {name: study}.")
    return pieces


def _is_baseline(study: Study | Summary) -> bool:
    """Whether a stream paired it with itself."""
    paired = study.sums.paired if isinstance(study, Summary) else None
    return paired is not None and np.array_equal(*paired.mean, equal_nan=True)


def chains_of(pieces: list[Piece]) -> dict[Any, list[Piece]]:
    """Each scenario's ranges in order. All must cover the same replications, once."""
    named: dict[Any, list[Piece]] = {}
    for piece in pieces:
        named.setdefault(piece.name, []).append(piece)
    chains = {name: _chain(own) for name, own in named.items()}
    _refuse_uneven(chains)
    return chains


def _chain(pieces: list[Piece]) -> list[Piece]:
    """One scenario's ranges, each beginning where the last one ends."""
    first, *others = sorted(pieces, key=lambda piece: (piece.start, piece.is_spare, piece.stop))
    chain = [first]
    for piece in others:
        last = chain[-1]
        if piece.start > last.stop:
            raise ValueError(
                f"Replications {last.stop:,} to {piece.start - 1:,} are missing between {last} and "
                f"{piece}. Run start={last.stop}, replications={piece.start - last.stop}, and "
                "merge that too."
            )
        if piece.start == last.stop:
            chain.append(piece)
        elif not piece.is_spare:
            raise ValueError(
                f"{last} and {piece} overlap in replications {piece.start:,} to "
                f"{min(last.stop, piece.stop) - 1:,}, which would count twice. Leave one out, or "
                f"run the later one with start={last.stop}."
            )
    return chain


def _refuse_uneven(chains: Mapping[Any, list[Piece]]) -> None:
    """Scenarios are paired by replication."""
    start = min(chain[0].start for chain in chains.values())
    stop = max(chain[-1].stop for chain in chains.values())
    for name, chain in chains.items():
        for low, high in (start, chain[0].start), (chain[-1].stop, stop):
            if low < high:
                raise ValueError(
                    f"Replications {low:,} to {high - 1:,} are missing for {name!r}, and other "
                    f"scenarios have them. Run it with start={low}, replications={high - low}, and "
                    "merge that too."
                )
