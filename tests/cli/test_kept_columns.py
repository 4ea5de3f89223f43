"""Whole analyses of files whose blocks and unused columns are as people keep them."""

import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest

ARM = np.tile([0, 1], 10)


@pytest.fixture
def analyze(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: json.loads(cli("analyze", *arguments, "--json").out)


def test_a_far_date_in_an_unused_column(analyze):
    y = [-15, 132, 71, 27, 14, -10, -8, 66, 47, 4, 102, -26, 44, 86, -112, -26, 167, -96, 115, -106]
    frame = pd.DataFrame({"arm": ARM, "y": np.divide(y, 100), "closed": [22e3] * 19 + [9e6]})
    pyreadstat.write_dta(frame, "far.dta", variable_format={"closed": "%td"})
    assert analyze("far.dta", "--outcome", "y", "--no-blocks")["estimate"] == pytest.approx(
        [-0.374]
    )


def test_two_waves_that_number_their_blocks_alike(analyze):
    gaps = [1.45, 0.91, -0.34, -0.51, 2.01, 2.43, -0.04, 4.07, 3.8, 0.87, 0.95, 0.9]
    pair, arm = np.divmod(range(24), 2)
    y = 3 * pair + arm * np.repeat(gaps, 2)
    frame = pd.DataFrame({"wave": pair // 6 + 1, "block": pair % 6 + 1, "arm": arm, "y": y})
    frame.to_csv("waves.csv", index=False)
    result = analyze(
        "waves.csv", "--outcome", "y", "--block", "wave,block", "--population", "blocks"
    )
    assert result["estimate"] + result["std_error"] == pytest.approx([1.375, 0.42675], abs=1e-5)
