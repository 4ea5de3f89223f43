"""Gathering a run's replications on the host: all of them, or only their sums."""

import contextlib
from collections.abc import Callable

import jax
from tqdm import tqdm

from jaxtuples.simulation._diagnosing import Sums
from jaxtuples.simulation._planning import Plan, Rows
from jaxtuples.simulation._running._hosting import Hosting
from jaxtuples.simulation._running._runner import Runner
from jaxtuples.simulation._storing import Checkpoint, Progress

Adder = Callable[[list[Sums], list[Rows]], list[Sums]]

_QUIET_SECONDS = 2
_RESULTS_IN_A_BATCH, _LONGEST_BATCH = 2**20, 2**15


def collect(
    plan: Plan,
    runner: Runner,
    hosting: Hosting,
    checkpoint: Checkpoint | None,
    add: Adder | None,
    show_bar: bool,
) -> Progress:
    """Run to the end, from wherever the checkpoint got to.

    With `add`, replications become sums in batches whose bounds are fixed, so that neither chunks
    nor interruptions change the rounding. A checkpoint keeps the rows of a last, short batch, which
    a longer run will fill.
    """
    progress = checkpoint.first(runner.replications) if checkpoint else Progress()
    batch = min(max(_RESULTS_IN_A_BATCH // plan.results, 1), _LONGEST_BATCH)
    batch += -batch % plan.assignments  # Whole samples.
    if checkpoint and progress.done:
        with contextlib.closing(runner.results(0)) as launches:
            checkpoint.verify(hosting.note(plan.by_scenario(next(launches))))
    bar = tqdm(
        total=runner.replications,
        initial=progress.done,
        unit="rep",
        delay=_QUIET_SECONDS,
        leave=False,
        disable=None if show_bar and not jax.process_index() else True,  # None: if a terminal.
    )
    with bar, contextlib.closing(runner.results(progress.done)) as launches:
        try:
            for fits in map(plan.by_scenario, launches):
                if checkpoint and not progress.done:
                    checkpoint.verify(fits)
                for piece in hosting.finish(fits, progress.done):
                    count, pieces = len(piece[0].status), (*progress.pieces, piece)
                    grown = Progress(progress.done + count, progress.sums, pieces)
                    progress = _fold(grown, add, batch) if add else grown
                    if checkpoint:
                        checkpoint.save(progress, hosting.exceptions)
                    bar.update(count)
        finally:
            if checkpoint:
                checkpoint.save(progress, hosting.exceptions, now=True)
    return _fold(progress, add, batch, is_last=True) if add else progress


def _fold(progress: Progress, add: Adder, batch: int, *, is_last: bool = False) -> Progress:
    held = progress.done - progress.summed
    ready = held if is_last else held - held % batch
    if not ready:
        return progress
    rows, sums = progress.rows(), list(progress.sums)

    def between(start: int, stop: int) -> list[Rows]:
        return jax.tree.map(lambda leaf: leaf[start:stop], rows)

    for start in range(0, ready, batch):
        sums = add(sums, between(start, start + batch))
    return Progress(progress.done, tuple(sums), (between(ready, held),) if ready < held else ())
