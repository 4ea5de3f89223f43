"""Assignment files as the releases that introduced their formats wrote them."""

import json
from pathlib import Path

import pytest

STORED = Path(__file__).parents[1] / "stored"


@pytest.mark.parametrize(
    ("name", "effect", "estimate", "std_error"),
    [
        ("assigned_2_balanced.csv", "aid - waitlist", -0.21144596092403667, 0.5379489611994551),
        ("assigned_2_fraction.csv", "new_price", -0.608125, 0.3434181459230405),
    ],
)
def test_a_file_of_format_2_analyses_and_verifies(cli, name, effect, estimate, std_error):
    result = json.loads(cli("analyze", STORED / name, "--outcome", "y", "--json").out)
    found = [result[field][-1] for field in ("names", "estimate", "std_error")]
    assert found == [effect, pytest.approx(estimate), pytest.approx(std_error)]
    assert "All 32 rows are as drawn" in cli("verify", STORED / name).out


def test_the_runs_of_a_fraction_are_compared_though_none_has_every_base_level(cli):
    path = STORED / "assigned_2_fraction.csv"
    assert "only a guess" in cli("analyze", path, "--outcome", "y", "--arm", "new_arm").out


def test_two_waves_of_a_split_plot_keep_their_draws(cli):
    assert (
        "All 64 rows are as drawn in 2 waves" in cli("verify", STORED / "assigned_3_waves.csv").out
    )
