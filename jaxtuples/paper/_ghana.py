"""Tables 7, 9 and 11: capital grants to Ghanaian firms (Fafchamps et al., 2014)."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import jaxtuples as jt
import jaxtuples.numpy as jtn
from jaxtuples.paper._data import GHANA, GHANA_DUMMIES, numbers
from jaxtuples.paper._models import coverage_table
from jaxtuples.paper._table import Settings, Started, Table

QUADRUPLETS = 191
SIZES = (60, 120, 360, 750, 1200)
CONTRASTS = {
    "cash": {"cash": 1, "control": -1},
    "in_kind": {"in_kind": 1, "control": -1},
    "cash_vs_in_kind": {"cash": 1, "in_kind": -1},
}
POOLED = (
    "The tuples errors take the two controls' noise from within each block, so that they do not "
    "depend on which control is listed first; the paper pairs each with a neighbouring block's."
)


def table7(settings: Settings) -> Table:
    """Effects on profits in wave 6, in the complete quadruplets."""
    rebuilt = (
        "Every cell differs from the paper's, because profit_wave6 is rebuilt from the raw answers "
        "and is not its cleaned variable: 121 quadruplets are complete, against its 120."
    )
    title = "Table 7. Effects of cash and in-kind grants on profits, wave 6."
    return _effects(settings, "table7", title, "profit_wave6", "drop_blocks", [rebuilt, POOLED])


def table11(settings: Settings) -> Table:
    """Effects on profits in wave 7, among the firms that answered."""
    slip = (
        "The tuples errors differ from the paper's, whose handling of missing values multiplies "
        "the first four blocks where it means the four arms, and divides by the full block count. "
        "Its 42.10 for female_high_profit repeats a point estimate."
    )
    digit = "The robust in-kind error for all firms is 21.644, where the paper prints 21.63."
    title = "Table 11. Effects of cash and in-kind grants on profits, wave 7."
    return _effects(settings, "table11", title, "profit_wave7", "available", [digit, slip, POOLED])


def table9(settings: Settings) -> Started:
    """Coverage and length of three intervals, in a process calibrated to the firms."""
    values = numbers(settings.data, [*GHANA_DUMMIES, "baseline_profit", "profit_wave6"], GHANA)
    x, y = np.nan_to_num(values[:, :-1]), np.nan_to_num(values[:, -1])
    regressors = np.column_stack([np.ones(len(x)), x])
    fitted = regressors @ np.linalg.lstsq(regressors, y)[0]
    # Matching sorts on the first column: the rank by stratum and then by baseline profit.
    rank = np.unique(x, axis=0, return_inverse=True)[1]
    table = np.column_stack([rank, fitted - fitted.mean()])

    def outcome(x: Array, arm: Array, noise: Array, gamma: Array) -> Array:
        return fitted.mean() + x[:, 1] * (1 + gamma * arm) + np.std(y - fitted) * noise

    notes = [
        "The paper matches on round 1 profit, which this file lacks; round 2 stands in for it, and "
        "wave 6 is rebuilt, so the lengths differ, and more so as gamma grows.",
        "The paper redraws its finite population in every replication; here it is drawn once, as "
        "the text says.",
    ]
    return coverage_table(
        settings,
        ("table9", "Table 9. Coverage and length of 95% intervals, calibrated to firms.", "gamma"),
        {
            gamma: jt.dgps.FromFunction(
                outcome, arms=3, covariates=table, parameters={"gamma": gamma}
            )
            for gamma in (0, 1, 3, 5)
        },
        jt.designs.MatchedTuples(3, embedding=lambda row: row[0]),
        jt.contrasts.matrix(jnp.array([-1, 1, 0])),
        sizes=SIZES,
        notes=notes,
    )


def _effects(
    settings: Settings, name: str, title: str, outcome: str, missing: Any, notes: list[str]
) -> Table:
    y, block, male = numbers(settings.data, [outcome, "block", "male"], GHANA).T
    assert settings.data is not None
    if "arm" not in settings.data:
        raise ValueError(f"The data has no column arm. This needs {GHANA}.")
    arm = np.array(settings.data["arm"])
    groups = {"all": male == male, "male": male == 1, "female": male == 0}
    if "high_profit" in settings.data:
        high = numbers(settings.data, ["high_profit"], GHANA)[:, 0]
        groups["female_high_profit"] = (male == 0) & (high == 1)
        groups["female_low_profit"] = (male == 0) & (high == 0)
    else:
        notes = [*notes, "The high and low profit groups need a high_profit column of 0 and 1."]
    cells, is_quadruplet = {}, block <= QUADRUPLETS
    for variance in ("robust", "tuples"):
        for group, rows in groups.items():
            # The other rows of a block that a group cuts across count as not observed.
            used = is_quadruplet & np.isin(block, block[rows])
            if missing == "drop_blocks":
                used &= ~np.isin(block, block[np.isnan(y)])
            with warnings.catch_warnings():  # The paper's tests are wanted, whatever their level.
                warnings.filterwarnings("ignore", ".* too skewed", jtn.DataWarning)
                fit = jtn.analyze(
                    np.where(rows, y, np.nan)[used],
                    arm[used],
                    block[used],
                    contrast=CONTRASTS,
                    variance=variance,
                    missing="available",
                )
            for index, effect in enumerate(("cash", "in_kind")):
                cells[variance, group, effect] = fit.estimate[index], None
                cells[variance, group, f"{effect}_se"] = fit.std_error[index], None
            cells[variance, group, "cash_vs_in_kind_p"] = fit.p_value[2], None
    notes = [f"Blocks after {QUADRUPLETS} are not quadruplets, and are left out.", *notes]
    return Table(name, title, ("variance", "subgroup", "quantity"), "subgroup", cells, notes)
