"""How often `analyze` rejects a truth at 5%, in every combination of its options.

Experiments are drawn in NumPy, and go under `vmap` through `assess`, the part of `analyze` that
estimates and tests. Clusters, attrition and subgroups reach it as weights on units. A
combination that comes out over 6.5% is run again on ten times as many fresh draws, since of
thousands some would by chance. `benchmarks/evidence/more_levels.py` covers the remaining options.
"""

import argparse
import csv
import itertools
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from benchmarks._timing import print_header, print_row
from benchmarks.evidence._layouts import FACTORIAL, MAKE_UPS, dealt, layout
from benchmarks.evidence._verdicts import verdicts
from jaxtuples.numpy._analysis import Observed, Options

# Every other pair that is accepted runs the same formulas as one of these.
METHODS = [
    ("auto", "units"),
    ("auto", "sample"),
    ("auto", "blocks"),
    ("tuples", "units"),
    ("contrast_pairs", "units"),
    ("stratified", "units"),
    ("stratified", "sample"),
    ("robust", "units"),
    ("block_cluster", "units"),
    ("fixed_effects", "units"),
]
LAYOUTS_OF = {
    ("auto", "units"): [*MAKE_UPS, *FACTORIAL],
    ("auto", "sample"): ["triples", "mixed", "halves"],
    ("auto", "blocks"): ["triples", "mixed", "halves"],
    ("stratified", "units"): ["mixed"],
    ("stratified", "sample"): ["mixed"],
    ("fixed_effects", "units"): ["triples"],
}
REPLICATIONS = {6: 2000, 20: 1500, 100: 1000}  # By the number of blocks.
PROCESSES = ("constant", "varying", "skewed")
WEIGHTINGS = list(itertools.product((False, True), repeat=3))  # Clusters, attrition, subgroup.
ALPHA, LOWEST, HIGHEST, BATCH = 0.05, 0.03, 0.065, 500


class Cell(NamedTuple):
    """One combination."""

    layout: str
    blocks: int
    variance: str
    population: str
    adjusted: bool
    compliers: bool
    process: str
    clusters: bool
    attrition: bool
    subgroup: bool

    @property
    def options(self) -> Options:
        """What `analyze` is asked."""
        return Options(
            variance=self.variance,
            population=self.population,
            joint=True,
            adjusts=self.adjusted,
            has_compliers=self.compliers,
        )


def draw(cell: Cell, rng: np.random.Generator, count: int) -> tuple[Observed, np.ndarray]:
    """`count` experiments matched on one covariate, and each one's true effect.

    Every treated arm has the same effect. Varying effects follow the matched covariate, and where
    whole blocks are drawn they have a part that the block shares. A quarter of the units are
    missing at random, and a subgroup is a random half. Compliers are 70%, and do better anyway.
    """
    chosen = layout(cell.layout, cell.blocks)
    make_ups, blocks = chosen.make_ups, len(chosen.make_ups)
    block = np.repeat(np.arange(blocks, dtype=np.int32), make_ups.sum(1))
    arm = np.concatenate([np.repeat(np.arange(len(row), dtype=np.int32), row) for row in make_ups])
    shape = count, len(arm)
    places = dealt(chosen, rng, count)[:, block]
    within_blocks = np.argsort(block + rng.random(shape), 1)
    within_blocks += (places - block) * make_ups[0].sum()
    x = np.take_along_axis(np.sort(rng.normal(size=shape), 1), within_blocks, 1)
    if cell.population == "blocks":
        x = 0.8 * rng.normal(size=(count, blocks))[:, block] + 0.6 * rng.normal(size=shape)
    noise = rng.exponential(size=shape) - 1 if cell.process == "skewed" else rng.normal(size=shape)
    extra, weights = rng.normal(size=(*shape, 2)), np.ones(shape)
    if cell.clusters:
        weights = np.ceil(rng.lognormal(2.5, 0.7, shape))
    weights *= rng.random(shape) < 0.75**cell.attrition * 0.5**cell.subgroup
    takes = rng.random(shape) < (0.7 if cell.compliers else 1)
    effects = 1 + x * (cell.process == "varying")
    received = takes * chosen.dose[arm] * 1.0
    y = x + takes + noise + extra.sum(-1) / 2 * cell.adjusted + effects * received
    y += (
        x
        * np.broadcast_to(chosen.aliased, make_ups.shape[1])[arm]
        / 2
        * (cell.process == "varying")
    )
    truth = np.ones(count)
    if cell.population == "sample":
        truth = (weights * takes * effects).sum(1) / np.maximum((weights * takes).sum(1), 1e-9)
    data = Observed(
        y,
        extra if cell.adjusted else None,
        weights,
        received if cell.compliers else None,
        np.broadcast_to(arm, shape),
        np.broadcast_to(block, shape),
        counts=tuple(make_ups[0].clip(1).tolist()),
        blocks=blocks,
        is_regular=bool((make_ups == make_ups[0]).all()) and cell.variance != "stratified",
        has_leftovers=False,
        confounding=jax.tree.map(
            lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape)), chosen.confounding
        ),
    )
    return data, truth


def rates(cell: Cell, replications: int, seed: int = 0) -> dict[str, float]:
    """Rejection rates among the experiments that are answered, and those with no warning.

    Warnings about the outcomes excuse nothing here: `hard_levels` measures them.
    """
    rng, parts = np.random.default_rng(seed), []
    contrast = layout(cell.layout, cell.blocks).contrast
    for _ in range(-(-replications // BATCH)):
        data, truth = draw(cell, rng, BATCH)
        tests = verdicts(cell.options, data, contrast, truth, is_hot=cell.blocks > 20)
        one, joint = tests["single"], tests["joint"]
        parts.append([one.rejects, one.ran, joint.rejects, joint.ran, one.doubts_setup])
    missed, answered, rejected, tested, warned = np.concatenate(parts, 1)
    return {
        "answered": answered.mean(),
        "warned": _rate(warned, answered, 1),
        "size": _rate(missed, answered),
        "joint_size": _rate(rejected, tested),
        "silent_size": _rate(missed, answered & ~warned),
        "silent_joint_size": _rate(rejected, tested & ~warned),
    }


def _rate(events: np.ndarray, among: np.ndarray, fewest: int = BATCH) -> float:
    return events[among].mean() if among.sum() >= fewest else np.nan


def cells(chosen: list[str]) -> Iterator[Cell]:
    """Every combination that is accepted, or those whose values include all of `chosen`."""
    both = (False, True)
    axes = ([*MAKE_UPS, *FACTORIAL], REPLICATIONS, METHODS, both, both, PROCESSES, WEIGHTINGS)
    for name, blocks, method, adjusted, compliers, process, weighting in itertools.product(*axes):
        cell = Cell(name, blocks, *method, adjusted, compliers, process, *weighting)
        settings = {f"{field}={value}" for field, value in cell._asdict().items()}
        is_wanted = name in LAYOUTS_OF.get(method, ["triples", "mixed"])
        # The same formulas serve compliers in the other factorial layouts.
        is_wanted &= not compliers or name not in FACTORIAL or name in ("unblocked", "halves")
        if is_wanted and settings.issuperset(chosen):
            yield cell


def measure(chosen: Iterable[Cell], path: Path) -> None:
    """Write a row for each combination."""
    with jax.enable_x64(), path.open("w", newline="") as file:
        writer = None
        for shared, alike in itertools.groupby(chosen, lambda cell: cell[:4]):
            for cell in alike:
                found = rates(cell, REPLICATIONS[cell.blocks])
                if found["silent_size"] > HIGHEST or found["silent_joint_size"] > HIGHEST:
                    found = rates(cell, 10 * REPLICATIONS[cell.blocks], seed=1)
                if writer is None:
                    (writer := csv.DictWriter(file, [*Cell._fields, *found])).writeheader()
                writer.writerow(cell._asdict() | found)
            file.flush()
            jax.clear_caches()  # Compiled kernels hold memory maps, which run out.
            print(*shared, file=sys.stderr)


def tabulate(paths: list[Path]) -> None:
    """The median and the highest size, in percent, where `analyze` gives no warning."""
    every = pd.concat(map(pd.read_csv, paths))
    frame = every[~every.layout.isin(FACTORIAL)]
    default = frame[(frame.variance == "auto") & (frame.population == "units")]
    features = ["adjusted", "compliers", "clusters", "attrition", "subgroup"]
    rows = {"Default, with no option": default[~default[features].any(axis=1)]}
    rows |= {f"Default, {name}": default[default[name]] for name in features}
    for variance, population in METHODS:
        is_chosen = (frame.variance == variance) & (frame.population == population)
        rows[f"`{variance}`, `{population}`"] = frame[is_chosen]
    for (name, population), part in every.groupby(["layout", "population"], sort=False):
        if name in FACTORIAL:
            title = f"{name.capitalize()}, `{population}`"
            if population == "units":
                rows[f"{title}, with no option"] = part[~part[features].any(axis=1)]
            rows[title] = part

    def text(sizes: pd.Series) -> str:
        if sizes.isna().all():
            return "warns" if len(sizes) else "not run"
        mark = "*" if sizes.median() < LOWEST else ""
        return f"{100 * sizes.median():.1f}{mark} ({100 * sizes.max():.1f})"

    tests = list(itertools.product(("silent_size", "silent_joint_size"), REPLICATIONS))
    print_header("Options", *(f"{'Joint, ' * ('joint' in t)}{m} blocks" for t, m in tests))
    for name, part in rows.items():
        print_row(name, *(text(part[test][part.blocks == blocks]) for test, blocks in tests))
    print(f"\n{len(every):,} combinations.")


def main() -> None:
    """Measure, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="such as blocks=6 variance=auto")
    parser.add_argument("--out", type=Path, default=Path("levels.csv"))
    parser.add_argument("--table", type=Path, nargs="+", help="only tabulate these results")
    options = parser.parse_args()
    if not options.table:
        measure(cells(options.only), options.out)
    tabulate(options.table or [options.out])


if __name__ == "__main__":
    main()
