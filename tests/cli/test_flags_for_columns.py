"""Flags that name an event, or several columns."""

import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest

ARM = ["control", "drug"] * 20
RELAPSED = np.c_[np.arange(20) < 10, np.arange(20) < 6].ravel()
Y = np.random.default_rng(0).normal(size=16)
WAVES = pd.DataFrame(
    {"wave": np.arange(16) // 8, "block": np.arange(16) // 2 % 4 + 1, "arm": [0, 1] * 8, "y": Y}
)


@pytest.fixture
def analyze(cli, tmp_path):
    def run(frame, flags, status=0, **stata):
        path = tmp_path / ("data.dta" if stata else "data.csv")
        frame.to_stata(path, **stata) if stata else frame.to_csv(path, index=False)
        printed = cli("analyze", path, "--json", *shlex.split(flags), status=status)
        return printed.err if status else json.loads(printed.out)

    return run


def test_yes_and_no_as_text_and_as_labelled_codes(analyze):
    text = pd.DataFrame({"arm": ARM, "relapse": np.where(RELAPSED, "Yes", "No")})
    codes = text.assign(relapse=2 - RELAPSED)
    labels = {"value_labels": {"relapse": {1: "yes", 2: "no"}}}
    for frame, stata, event, effect in [
        (text, {}, "", -0.2),
        (text, {}, "--event no", 0.2),
        (codes, labels, "", -0.2),
        (codes, labels, "--event 2", 0.2),
        (codes, {}, "--event 1", -0.2),
    ]:
        result = analyze(frame, f"--outcome relapse --no-blocks {event}", **stata)
        assert result["estimate"] == pytest.approx([effect])


def test_the_advice_on_events_can_be_pasted(analyze):
    state = np.where(RELAPSED, "won't mend", "well")
    frame = pd.DataFrame({"arm": ARM, "state": state, "visits": np.arange(40) % 4})
    flags = "--no-blocks --outcome state"
    advice = re.search(r"--event .*(?=\.$)", analyze(frame, flags, status=2))[0]
    assert analyze(frame, f"{flags} {advice}")["estimate"] == pytest.approx([-0.2])
    advice = re.search(r"--event .*(?=\.$)", analyze(frame, f"{flags},visits {advice}", 2))[0]
    assert analyze(frame, f"{flags},visits {advice}")["estimate"] == pytest.approx([-0.2, 1])
    assert "in every --event" in analyze(frame, f"{flags},visits {advice} --event 1", status=2)


def test_blocks_and_clusters_of_several_columns(analyze):
    gaps = Y[1::2] - Y[::2]
    expected = pytest.approx([gaps.mean(), gaps.std(ddof=1) / np.sqrt(8)])
    one = WAVES.assign(**{"wave,block": np.arange(16) // 2, "wave": 0})
    twice = pd.concat([WAVES.assign(home=np.arange(16) % 8)] * 2)
    for frame, flags in [(WAVES, ""), (one, ""), (twice, "--cluster wave,home")]:
        result = analyze(frame, f"--outcome y --block wave,block --population blocks {flags}")
        assert result["estimate"] + result["std_error"] == expected
    assert "no column 'wav'" in analyze(WAVES, "--outcome y --block wav,block", status=2)
    mixed = WAVES.rename(columns={"wave": "cluster"})
    assert "cluster=0 block=1" in analyze(mixed, "--outcome y --cluster cluster,block", status=2)


@pytest.mark.parametrize("title", ["black", "clock", "stock", "blood", "census_block_group"])
def test_another_word_is_not_taken_for_the_blocks(cli, tmp_path, title):
    WAVES.rename(columns={"block": title}).to_csv(path := tmp_path / "data.csv")
    printed = cli("analyze", path, "--outcome", "y", "--json")
    assert "taken to be completely randomized" in printed.err
    assert json.loads(printed.out)["method"]["variance"] == "HC2"


@pytest.mark.parametrize("title", ["blocks", "block_id", "BlockNo", "blok", "bloc", "blcok", "blk"])
def test_a_near_miss_leads_to_the_flag(analyze, title):
    said = analyze(WAVES.rename(columns={"block": title}), "--outcome y", status=2)
    assert f"Did you mean {title.lower()!r}? Name the blocks with --block" in said
