"""How often `analyze`'s 95% interval misses a true ratio, quantile effect or bounded effect.

As in `levels.py`, experiments go through the facade's `assess` under `vmap`. A combination that
comes out over 6.5% without a warning is run again on five times as many fresh draws.
"""

import argparse
import dataclasses
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import special

import jaxtuples as jt
from benchmarks._timing import print_header, print_row
from benchmarks.evidence._verdicts import verdicts
from benchmarks.evidence.hard_levels import FEWEST_SILENT
from benchmarks.evidence.levels import BATCH, HIGHEST
from jaxtuples.estimators import Members, is_noisy
from jaxtuples.numpy._analysis import Observed, Options

REPLICATIONS, AGAIN, LARGEST_CLUSTER = 2000, 5, 6
LAYOUTS = {  # Blocks, and the units of each in control and treated.
    "10 pairs": (10, (1, 1)),
    "50 pairs": (50, (1, 1)),
    "200 pairs": (200, (1, 1)),
    "20 blocks, 4:1": (20, (4, 1)),
    "No blocks, 150:50": (1, (150, 50)),
}


class Outcome(NamedTuple):
    """`draw(z, other, arm)` takes two standard normals, and NaN is non-response.

    It gives outcomes, or a stack of those and their denominators.
    """

    options: Options
    truth: float
    draw: Callable[..., Any]


def events(scale: str, control: float, treated: float) -> Outcome:
    """Yes or no, at these rates."""
    rates = np.array([control, treated])
    logs = np.log(rates) if scale == "ratio" else special.logit(rates)
    cuts = special.ndtri(rates)
    return Outcome(Options(scale=scale), np.diff(logs)[0], lambda z, _, arm: 1.0 * (z < cuts[arm]))


def quantile(level: float, shape: Callable[[np.ndarray], np.ndarray]) -> Outcome:
    """Treatment shifts and stretches a normal, which is then given this shape."""
    z = special.ndtri(level)
    truth = float(shape(0.3 + 1.2 * z) - shape(z))
    return Outcome(
        Options(quantile=level), truth, lambda z, _, arm: shape(0.3 * arm + (1 + 0.2 * arm) * z)
    )


def metric(z: np.ndarray, other: np.ndarray, arm: np.ndarray) -> np.ndarray:
    """Sales and visits, which are skewed. Treatment raises sales per visit from 1 to 1.5."""
    visits = np.ceil(np.exp(1 + 0.7 * other))
    return np.stack([visits * (1 + arm / 2) * np.exp(z / 2 - 1 / 8), visits])


def bounded(control: float, treated: float, *, is_sharp: bool) -> Outcome:
    """An effect of 1, and these response rates. The best off may be the first not to respond."""
    cuts = special.ndtri([control, treated])
    return Outcome(
        Options(missing="bounds"),
        1,
        lambda z, other, arm: np.where((z if is_sharp else other) < cuts[arm], z + arm, np.nan),
    )


OUTCOMES = {
    "Ratio, rates 30% and 45%": events("ratio", 0.3, 0.45),
    "Ratio, rates 10% and 10%": events("ratio", 0.1, 0.1),
    "Ratio, rates 3% and 6%": events("ratio", 0.03, 0.06),
    "Ratio, lognormal": Outcome(Options(scale="ratio"), 0.4, lambda z, _, a: np.exp(z + 0.4 * a)),
    "Odds ratio, rates 30% and 45%": events("odds_ratio", 0.3, 0.45),
    "Odds ratio, rates 90% and 95%": events("odds_ratio", 0.9, 0.95),
    "Ratio metric": Outcome(Options(has_per=True), 0.5, metric),
    "Median, normal": quantile(0.5, lambda z: z),
    "Median, lognormal": quantile(0.5, np.exp),
    "Median, 10 values an SD": Outcome(Options(quantile=0.5), 0, lambda z, *_: np.round(10 * z)),
    "Median, 2 values an SD": Outcome(Options(quantile=0.5), 0, lambda z, *_: np.floor(2 * z)),
    "Quantile 0.9, normal": quantile(0.9, lambda z: z),
    "Quantile 0.9, lognormal": quantile(0.9, np.exp),
    "Bounds, 60% and 80% respond": bounded(0.6, 0.8, is_sharp=True),
    "Bounds, 80% and 80% respond": bounded(0.8, 0.8, is_sharp=False),
    "Bounds, 90% and 95% respond": bounded(0.9, 0.95, is_sharp=True),
}


class Case(NamedTuple):
    """One combination."""

    layout: str
    feature: str
    outcome: str

    @property
    def options(self) -> Options:
        """What `analyze` is asked."""
        asked = OUTCOMES[self.outcome].options
        return dataclasses.replace(asked, adjusts=self.feature == "adjusted")


def cases() -> Iterator[Case]:
    """Every combination."""
    for layout in LAYOUTS:
        for feature in ("none", "clusters", *["adjusted"] * (layout == "50 pairs")):
            yield from (Case(layout, feature, outcome) for outcome in OUTCOMES)


def draw(case: Case, rng: np.random.Generator) -> tuple[Observed, np.ndarray]:
    """A batch of experiments, blocked on a covariate that explains a quarter of a normal.

    Clusters hold 1 to 6 rows, which share half of its variance. Beside the experiments comes
    whether each one's rows draw the warning about a ratio.
    """
    (blocks, counts), options = LAYOUTS[case.layout], case.options
    block, arm = np.divmod(np.repeat(np.arange(2 * blocks, dtype=np.int32), counts * blocks), 2)
    shape, most = (BATCH, len(arm)), LARGEST_CLUSTER if case.feature == "clusters" else 1
    x, extra = rng.normal(size=(2, *shape))
    x = rng.permuted(np.sort(x, 1).reshape(BATCH, blocks, -1), axis=2).reshape(shape)
    noise, other = rng.normal(size=(2, *shape, most))
    z = (x + extra)[..., None] / 2 + noise / 2**0.5
    sizes = rng.integers(1, most + 1, shape)
    parts = (np.arange(most) < sizes[..., None]) / sizes[..., None]
    rows = OUTCOMES[case.outcome].draw(z, other, arm[:, None])
    rows, per = rows if options.has_per else (rows, None)
    answered, rows = 1.0 * ~np.isnan(rows), np.nan_to_num(rows)
    y, members = (parts * rows).sum(-1), None
    each = functools.partial(np.broadcast_to, shape=shape)
    if options.is_bounded or (options.quantile and most > 1):
        unit = np.repeat(each(np.arange(len(arm), dtype=np.int32)), most, 1)
        parts_, rows_, answered_ = (table.reshape(BATCH, -1) for table in (parts, rows, answered))
        members = Members._make([unit, parts_, rows_, y, answered_ if options.is_bounded else None])
    noisy, arms = np.zeros(BATCH, bool), np.broadcast_to(arm[:, None], parts.shape[1:])
    if options.is_ratio or options.has_per:
        pairs = zip(rows, parts > 0, strict=True)
        noisy[:] = [is_noisy(own[kept], arms[kept], np.bincount(arm)) for own, kept in pairs]
    data = Observed(
        y,
        extra[..., None] if options.adjusts else None,
        1.0 * sizes,
        None,
        each(arm),
        each(block),
        counts=counts,
        blocks=blocks,
        is_regular=True,
        has_leftovers=False,
        per=None if per is None else (parts * per).sum(-1),
        members=members,
    )
    return data, noisy


def rates(case: Case, replications: int, seed: int = 0) -> dict[str, float]:
    """Of the experiments that are answered: the share that warns, and the shares that miss."""
    rng, options, parts = np.random.default_rng(seed), case.options, []
    contrast, truth = jt.contrasts.against_control(2), OUTCOMES[case.outcome].truth
    for _ in range(replications // BATCH):
        data, noisy = draw(case, rng)
        found = verdicts(options, data, contrast, truth)["single"]
        parts.append([found.ran, found.warns | noisy, found.rejects])
    answered, warns, misses = np.concatenate(parts, 1)
    is_silent = answered & ~warns
    return {
        "answered": answered.mean(),
        "silent": is_silent.mean(),
        "level": misses[answered].mean() if answered.any() else np.nan,
        "silent_level": misses[is_silent].mean() if is_silent.mean() >= FEWEST_SILENT else np.nan,
    }


def measure(chosen: list[Case], path: Path) -> pd.DataFrame:
    """Write a row for each combination."""
    rows = []
    for case in chosen:
        if (found := rates(case, REPLICATIONS))["silent_level"] > HIGHEST:
            found = rates(case, AGAIN * REPLICATIONS, seed=1)
        rows.append(case._asdict() | found)
        pd.DataFrame(rows).to_csv(path, index=False)
    return pd.DataFrame(rows)


def tabulate(frame: pd.DataFrame) -> None:
    """The percentage that misses without a warning: alone, with clusters, and with adjustment."""

    def text(levels: pd.Series) -> str:
        return " / ".join("w" if np.isnan(each) else f"{100 * each:.1f}" for each in levels)

    layouts = list(frame.layout.unique())
    print_header("Estimand", *layouts)
    for outcome, part in frame.groupby("outcome", sort=False):
        print_row(outcome, *(text(part.silent_level[part.layout == name]) for name in layouts))
    print(f"\n{len(frame)} combinations, of which {(frame.silent_level > HIGHEST).sum()} are over.")


def main() -> None:
    """Measure, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="words of the labels, such as Median clusters")
    parser.add_argument("--out", type=Path, default=Path("estimand_levels.csv"))
    options = parser.parse_args()
    with jax.enable_x64():
        chosen = [case for case in cases() if all(word in " ".join(case) for word in options.only)]
        tabulate(measure(chosen, options.out))


if __name__ == "__main__":
    main()
