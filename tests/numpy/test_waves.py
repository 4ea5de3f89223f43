"""Units that arrive in waves, in Python and on the command line."""

import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import jaxtuples.numpy as jtn
from jaxtuples.cli import main

RNG = np.random.default_rng(0)
ALL = pd.DataFrame({"id": [f"u{i:02}" for i in range(96)], "x": RNG.normal(size=96)})
ALL["village"], Y = np.arange(96) // 2, 3 * ALL.x.to_numpy() + RNG.normal(size=96)
WAVES, ARMS = [ALL[:32], ALL[32:64], ALL[64:]], ["waitlist", "aid"]
FIRST = ["--covariates", "x", "--arms", "waitlist,aid", "--id", "id", "--seed", "7"]


def plans(*, clustered=False, **settings):
    made = [None]
    for wave in WAVES:
        columns = {"ids": wave.id, "cluster": wave.village if clustered else None}
        first = {} if made[-1] else {"arms": ARMS, **settings}
        made.append(jtn.design(wave[["x"]], seed=7, after=made[-1], **columns, **first))
    return made[1:]


def read(path):
    return getattr(pd, f"read_{FORMATS[path.suffix]}")(path)


def write(table, path):
    index = "write_index" if path.suffix == ".dta" else "index"
    getattr(table, f"to_{FORMATS[path.suffix]}")(path, **{index: False})
    return path


FORMATS = {".csv": "csv", ".xlsx": "excel", ".parquet": "parquet", ".dta": "stata"}


def test_each_wave_is_matched_alone_and_numbered_on():
    for number, (plan, wave) in enumerate(zip(plans(), WAVES, strict=True)):
        in_order = np.argsort(wave.x.to_numpy())
        assert plan.block[in_order].tolist() == (np.arange(32) // 2 + 1 + 16 * number).tolist()
        assert (np.sort(plan.arm[in_order].reshape(16, 2)) == ["aid", "waitlist"]).all()
    assert "32 units in 16 blocks" in str(plan)
    assert "wave 3, after 64 units. Its blocks are numbered from 33" in str(plan)


def test_waves_with_one_seed_are_independent():
    x, agreements = WAVES[0][["x"]], []
    for seed in range(20):
        first = jtn.design(x, ARMS, seed=seed)
        agreements.append(np.mean(jtn.design(x + 1, seed=seed, after=first).arm == first.arm))
    assert abs(np.mean(agreements) - 0.5) < 4 * 0.5 / np.sqrt(20 * 16)


def test_a_wave_takes_over_the_settings_that_it_is_not_given():
    first, second, _ = plans(replicates=2)
    assert second.counts == first.counts == {"waitlist": 2, "aid": 2}
    other = jtn.design(WAVES[1][["x"]], ids=WAVES[1].id, seed=7, after=first, replicates=1)
    assert other.block_size == 2


@pytest.mark.filterwarnings("ignore::jaxtuples.numpy.DataWarning")
@pytest.mark.parametrize(
    ("settings", "told"),
    [
        ({}, {}),
        ({"clustered": True}, {"cluster": ALL.village}),
        ({"balance": True}, {"adjust": ALL[["x"]], "adjustment": "cross_fit"}),
    ],
)
def test_the_last_plan_and_the_stacked_frames_analyse_every_wave(cli, tmp_path, settings, told):
    made = plans(**settings)
    arm, block = (np.hstack([getattr(plan, name) for plan in made]) for name in ("arm", "block"))
    by_hand = jtn.analyze(Y, arm, block, control="waitlist", **told)
    frames = [plan.to_frame(index=wave.index) for plan, wave in zip(made, WAVES, strict=True)]
    path = write(pd.concat(frames).assign(y=Y).sample(frac=1, random_state=0), tmp_path / "w.csv")
    from_file = json.loads(cli("analyze", path, "--outcome", "y", "--json").out)
    for field in ("estimate", "std_error"):
        np.testing.assert_allclose(getattr(made[-1].analyze(Y), field), getattr(by_hand, field))
        np.testing.assert_allclose(from_file[field], getattr(by_hand, field))
    assert "All 96 rows are as drawn in 3 waves" in cli("verify", path).out
    if "balance" in settings:
        with pytest.raises(ValueError, match="balanced design in waves"):
            made[-1].analyze(Y, draws=99, seed=1)
        refused = cli("analyze", path, "--outcome=y", "--draws=99", "--seed=1", status=2)
        assert "balanced design in waves" in refused.err


def test_outcomes_are_of_every_wave_or_of_the_last_and_in_order():
    last = plans()[-1]
    alone = jtn.analyze(Y[64:], last.arm, last.block, control="waitlist")
    np.testing.assert_allclose(last.analyze(Y[64:]).std_error, alone.std_error)
    with pytest.raises(ValueError, match="96 over its 3 waves"):
        last.analyze(Y[:64])
    with pytest.raises(ValueError, match="another order"):
        last.analyze(pd.Series(Y)[::-1])


@pytest.mark.parametrize(
    ("rows", "given", "message"),
    [
        (ALL[31:63], {"ids": "id"}, "already assigned 1 of these ids: u31"),
        (WAVES[2], {}, "1 column of ids, and the later 0"),
        (WAVES[2], {"ids": "id", "arms": ["waitlist", "cash"]}, "differ in arms"),
        (WAVES[2], {"ids": "id", "arms": {"waitlist": 3, "aid": 1}}, "differ in arms"),
        (WAVES[2], {"ids": "id", "balance": True}, "differ in balance"),
        (WAVES[2], {"ids": "id", "arms": ARMS, "after": "old.csv"}, "must be the plan"),
    ],
)
def test_what_cannot_follow_is_refused(rows, given, message):
    given = {"after": plans()[0]} | given | {"ids": rows.get(given.get("ids"))}
    with pytest.raises(ValueError, match=message):
        jtn.design(rows[["x"]], seed=7, **given)


def test_old_units_are_known_in_any_wave_by_their_cluster_and_by_their_covariates():
    with pytest.raises(ValueError, match="32 of these ids"):
        jtn.design(WAVES[0][["x"]], ids=WAVES[0].id, seed=7, after=plans()[1])
    first = jtn.design(WAVES[0][["x"]], ARMS, cluster=WAVES[0].village, seed=7)
    with pytest.raises(ValueError, match="1 of these clusters: 15"):
        jtn.design(WAVES[1][["x"]], cluster=WAVES[1].village - 1.0, seed=7, after=first)
    with pytest.raises(ValueError, match="first 32 rows have the covariates"):
        jtn.design(ALL[["x"]], seed=7, after=jtn.design(WAVES[0][["x"]], ARMS, seed=7))


@pytest.mark.filterwarnings("ignore::jaxtuples.numpy.DataWarning")
@pytest.mark.parametrize(
    "kinds", ["csv csv csv", "dta dta dta", "xlsx parquet csv", "csv xlsx dta", "dta csv parquet"]
)
def test_the_command_line_grows_a_file_and_changes_no_old_row(cli, tmp_path, kinds):
    old, new, out = (tmp_path / f"{i}.{kind}" for i, kind in enumerate(kinds.split()))
    cli("design", write(WAVES[0], tmp_path / "base.csv"), *FIRST, "--out", old)
    before = read(write(read(old).assign(y=Y[:32]), old))
    write(WAVES[1].assign(note="+new"), new)
    cli("design", new, "--after", old, "--seed", 7, "--out", out)
    whole, made = read(out), plans()
    same = ["id", "x", "y", "block", "arm", "jaxtuples_row"]
    pd.testing.assert_frame_equal(whole[same][:32], before[same], check_dtype=False, rtol=1e-14)
    assert whole.arm.tolist() == [*made[0].arm, *made[1].arm]
    assert whole.block.tolist() == [*made[0].block, *made[1].block]
    assert whole.jaxtuples_format.tolist() == [2] * 32 + [3] * 32
    assert whole.y[32:].isna().all()
    assert whole.note[40] == "'" * (kinds.endswith("parquet csv")) + "+new"
    assert "All 64 rows are as drawn in 2 waves" in cli("verify", out).out


def test_a_file_from_python_goes_on_at_the_command_line(cli, tmp_path):
    made = plans()
    path = write(WAVES[0].join(made[0].to_frame()), tmp_path / "all.csv")
    for wave in WAVES[1:]:
        new = write(wave, tmp_path / "new.csv")
        cli("design", new, "--after", path, "--seed", 7, "--out", path, "--overwrite")
    assert read(path).arm.tolist() == np.hstack([plan.arm for plan in made]).tolist()
    whole = read(path).assign(y=Y)
    result = json.loads(cli("analyze", write(whole, path), "--outcome", "y", "--json").out)
    np.testing.assert_allclose(result["std_error"], made[-1].analyze(Y).std_error)
    again = ["--after", path, "--seed", 7, "--out", tmp_path / "out.csv"]
    assert "32 of these ids" in cli("design", new, *again, status=2).err
    assert "only the new rows" in cli("design", path, *again, status=2).err
    whole.loc[70, "arm"] = "other"
    assert main(["verify", str(write(whole, path))]) == 1
    write(whole[1:], path)
    assert "lacks 1 row" in cli("design", new, *again, status=2).err


def test_two_versions_of_a_wave_are_not_one_experiment(cli, tmp_path):
    first, second, _ = plans()
    other = jtn.design(WAVES[2][["x"]], ids=WAVES[2].id, seed=8, after=first)
    frames = [plan.to_frame(index=range(32)) for plan in (first, second, other)]
    path = write(pd.concat(frames).assign(y=Y), tmp_path / "w.csv")
    assert "not waves of one" in cli("analyze", path, "--outcome", "y", status=2).err


@pytest.mark.filterwarnings("ignore::jaxtuples.numpy.DataWarning")
@pytest.mark.parametrize("later", [{1: "north", 2: "south"}, {1: "south", 2: "north"}])
def test_codes_keep_their_meaning_when_stata_files_are_stacked(cli, tmp_path, later):
    old, new, out = (tmp_path / f"{name}.dta" for name in ("old", "new", "out"))
    for wave, labels, path in ((WAVES[0], {1: "north", 2: "south"}, old), (WAVES[1], later, new)):
        table = wave.assign(side=np.int32(1))
        pyreadstat.write_dta(table, path, variable_value_labels={"side": labels})
    cli("design", old, *FIRST, "--out", old, "--overwrite")
    cli("design", new, "--after", old, "--seed", 7, "--out", out)
    assert read(out).side.tolist() == ["north"] * 32 + [later[1]] * 32


@pytest.mark.parametrize("marks", [",.", ".,"])
def test_waves_with_different_decimal_marks_keep_their_numbers(cli, tmp_path, marks):
    old, new, first, both = (tmp_path / f"{name}.csv" for name in ("old", "new", "first", "both"))
    # Beside the first wave's numbers, 1.001 or 1,001 would pass for a thousand and one.
    amounts = [np.arange(32) + 0.25, (np.arange(32) * 1.001 + 1.001).round(3)]
    for path, wave, mark, amount in zip((old, new), WAVES, marks, amounts, strict=False):
        wave = wave.assign(amount=amount, day="01.02.2024", note="1.5, or so")
        wave.to_csv(path, sep=";", decimal=mark, index=False)
    cli("design", old, *FIRST, "--out", first)
    cli("design", new, "--after", first, "--seed", 7, "--out", both)
    whole = pd.read_csv(both, sep=";", decimal=marks[0])
    np.testing.assert_allclose(whole.amount, np.concatenate(amounts))
    assert {*whole.day, *whole.note} == {"01.02.2024", "1.5, or so"}
    assert "All 64 rows are as drawn" in cli("verify", both).out


def test_a_label_in_another_spelling_is_not_new():
    x, numbers = WAVES[0][["x"]], np.arange(32)
    first = jtn.design(x, ARMS, ids=[f"{number:03}" for number in numbers], seed=7)
    with pytest.raises(ValueError, match="already assigned 32 of these ids"):
        jtn.design(x, ids=numbers, seed=7, after=first)
    assert jtn.design(x, ids=100 * (numbers + 1), seed=7, after=first).block.max() == 32
    first = jtn.design(x, ARMS, cluster=WAVES[0].id, seed=7)
    with pytest.raises(ValueError, match="already assigned 32 of these clusters"):
        jtn.design(x, cluster=WAVES[0].id.str.upper(), seed=7, after=first)


def test_a_wave_that_cannot_follow_is_told_the_true_cause(cli, tmp_path):
    first, new = tmp_path / "first.csv", write(WAVES[1], tmp_path / "new.csv")
    cli("design", write(WAVES[0], tmp_path / "old.csv"), *FIRST, "--out", first)

    def refusal(*flags):
        rest = ["--after", first, "--seed", 7, "--out", tmp_path / "both.csv"]
        return cli("design", new, *rest, *flags, status=2).err

    assert "no design with the prefix w2_" in refusal("--prefix", "w2_")
    assert "earlier wave has arms, and the later factors" in refusal("--factors", "A,B")
    write(WAVES[1][:1], new)
    assert "needs 2 units, and the sample has 1" in refusal()
    table = read(first)
    write(pd.concat([table, table.sum(numeric_only=True).astype(int).to_frame().T]), first)
    assert "Line 34 holds totals" in refusal()


def test_a_plan_given_as_the_design_does_not_hide_its_clusters():
    made = plans(clustered=True)
    arm, block = (np.hstack([getattr(plan, name) for plan in made]) for name in ("arm", "block"))
    with pytest.raises(ValueError, match="assigned whole clusters"):
        jtn.analyze(Y, arm, block, design=made[-1], draws=99, seed=1)
    fit = jtn.analyze(Y, arm, block, control=ARMS[0], cluster=ALL.village, design=made[-1])
    np.testing.assert_array_equal(fit.std_error, made[-1].analyze(Y).std_error)
