"""How often `analyze` rejects a truth at 5% with rare events, heavy tails and unequal shares.

As in `levels.py`, experiments go through the facade's `assess` under `vmap`. A combination that
comes out over 6.5% without a warning is run again on eight times as many fresh draws.
`--remedy` runs the randomization test that the warnings advise.
"""

import argparse
import itertools
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxtuples as jt
from benchmarks._timing import print_header, print_row
from benchmarks.evidence._hard_cases import OUTCOMES, Case, cases, draw
from benchmarks.evidence._verdicts import verdicts
from benchmarks.evidence.levels import ALPHA, BATCH, HIGHEST
from jaxtuples._compiling import HOT, jit_with
from jaxtuples.numpy._analysis import Observed, Options

REPLICATIONS, AGAIN = 1000, 8
FEWEST_SILENT = 0.1  # Below this share of the experiments, a combination counts as one that warns.
SHUFFLES = 19  # The fewest with which a test can reject at 5%. Any number keeps the level.
REMEDIED = [
    ("blocks", 20, (10, 1), "none"),
    ("blocks", 20, (10, 1), "clusters"),
    ("blocks", 20, (10, 1), "attrition"),
    ("unblocked", 48, (10, 1, 1), "none"),
]


def trials(case: Case, replications: int, seed: int = 0) -> pd.DataFrame:
    """For each experiment that is answered, whether each test rejects and whether it warns."""
    rng, parts = np.random.default_rng(seed), []
    contrast, is_hot = jt.contrasts.against_control(len(case.shares)), case.make_ups.sum() > 500
    for _ in range(replications // BATCH):
        tests = verdicts(case.options, draw(case, rng, BATCH), contrast, 0, is_hot=is_hot)
        for test, found in tests.items():
            columns = {"test": test, "rejects": found.rejects, "warns": found.warns}
            parts.append(pd.DataFrame(columns)[found.ran])
    return pd.concat(parts)


def rates(case: Case, replications: int, seed: int = 0) -> pd.DataFrame:
    """For each test, the share that warns, and the size among all and among the rest."""
    found = trials(case, replications, seed)
    every, silent = found.groupby("test"), found[~found.warns].groupby("test").rejects
    columns = {"warned": every.warns.mean(), "level": every.rejects.mean(), "silent": silent.size()}
    return pd.DataFrame(columns | {"silent_level": silent.mean()}).fillna({"silent": 0})


def measure(chosen: list[Case], path: Path) -> None:
    """Write a row for each test of each combination."""
    for number, case in enumerate(chosen):
        found = rates(case, REPLICATIONS)
        if _is_over(found).any():
            found = rates(case, AGAIN * REPLICATIONS, seed=1)
        rows = found.reset_index().assign(**_labels(case))
        rows.to_csv(path, mode="a" if number else "w", header=not number, index=False)


def _is_over(found: pd.DataFrame) -> pd.Series:
    return (found.silent_level > HIGHEST) & (found.warned < 1 - FEWEST_SILENT)


def _labels(case: Case) -> dict[str, Any]:
    return case._asdict() | {"shares": ":".join(map(str, case.shares))}


def tabulate(frame: pd.DataFrame) -> None:
    """By outcome and shares: the highest size, the share that warns, and the silent sizes."""
    frame = frame.assign(equal=frame.shares.isin(["1:1", "1:1:1"]))
    titles = ("highest", "warns", "without a warning")
    print_header("Outcome", "Shares", *titles, *(f"Joint, {title}" for title in titles))
    for outcome, equal in itertools.product(OUTCOMES, (True, False)):
        part, texts = frame[(frame.outcome == outcome) & (frame.equal == equal)], []
        for test in ("single", "joint"):
            rows = part[part.test == test]
            silent = 100 * rows.silent_level[rows.warned < 1 - FEWEST_SILENT]
            texts += [f"{100 * rows.level.max():.1f}", f"{100 * rows.warned.mean():.0f}"]
            texts += [f"{silent.median():.1f} ({silent.max():.1f})" if len(silent) else "warns"]
        if len(part):
            print_row(outcome, "equal" if equal else "unequal", *texts)
    print(f"\n{len(frame[frame.test == 'single']):,} combinations.")
    rest = frame[(frame.warned >= 1 - FEWEST_SILENT) & (frame.silent > 0)]
    level = (rest.silent_level * rest.silent).sum() / rest.silent.sum()
    print(
        f"Where nearly all warn, the rest reject {level:.1%} of truths, "
        f"and at most {(rest.silent_level * (1 - rest.warned)).max():.1%} of all experiments do."
    )
    over = frame[_is_over(frame)]
    if len(over):
        print(f"Over {HIGHEST:.1%} without a warning:\n{over.to_string(index=False)}")


@jit_with(HOT)
def shuffle_all(keys: jax.Array, options: Options, data: Observed) -> jax.Array:
    """The randomization p-value of the first effect, or of all together, in each experiment."""
    inference, contrast = jt.inference, jt.contrasts.against_control(len(data.counts))
    test = (
        inference.joint_randomization_p_value if options.joint else inference.randomization_p_value
    )

    def one(pair: tuple[jax.Array, Observed]) -> jax.Array:
        seen = pair[1].experiment()
        more = {"estimator": options.of_assignment(), "covariates": seen.covariates}
        parts = pair[0], seen.outcomes, seen.assignment, contrast
        return test(*parts, draws=SHUFFLES, weights=seen.weights, **more).ravel()[0]

    return jax.lax.map(one, (keys, data))


def remedy_size(case: Case, replications: int, seed: int = 0) -> float:
    """How often the randomization test rejects, jointly if there are three arms."""
    data = draw(case, np.random.default_rng(seed), replications)
    keys = jax.random.split(jax.random.key(seed), replications)
    return float(np.mean(np.asarray(shuffle_all(keys, case.options, data)) <= ALPHA + 1e-9))


def tabulate_remedy() -> None:
    """The size of the randomization test where the t test is furthest from its level."""
    outcomes = ["10%", "50%", "counts", "lognormal"]
    print_header("Layout", "Size", "Shares", "With", *outcomes)
    for design in REMEDIED:
        sizes = (remedy_size(Case(*design, outcome), 2 * REPLICATIONS) for outcome in outcomes)
        *labels, _ = map(str, _labels(Case(*design, "")).values())
        print_row(*labels, *(f"{100 * each:.1f}" for each in sizes))


def main() -> None:
    """Measure, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="such as layout=blocks size=6 outcome=counts")
    parser.add_argument("--out", type=Path, default=Path("hard_levels.csv"))
    parser.add_argument("--table", type=Path, nargs="+", help="only tabulate these results")
    parser.add_argument("--remedy", action="store_true", help="only the randomization tests")
    options = parser.parse_args()
    with jax.enable_x64():
        if options.remedy:
            return tabulate_remedy()
        if not options.table:
            wanted = set(options.only).issubset
            chosen = [c for c in cases() if wanted(f"{k}={v}" for k, v in _labels(c).items())]
            measure(chosen, options.out)
    return tabulate(pd.concat(map(pd.read_csv, options.table or [options.out])))


if __name__ == "__main__":
    main()
