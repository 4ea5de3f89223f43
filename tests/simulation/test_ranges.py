"""Runs that grow, split and join."""

import itertools
import pickle
import re
import shutil
from pathlib import Path

import chex
import jax
import numpy as np
import pytest

import jaxtuples as jt
import jaxtuples.numpy as jtn
from jaxtuples.simulation import Stream, load, merge, save
from jaxtuples.simulation._running import _collect
from jaxtuples.simulation._storing import describe

KEY, STORED = jax.random.key(0), Path(__file__).parents[1] / "stored"
DGP, CONTRAST = jt.dgps.TwoFactor(3, 0.2), [-1, 1, 0, 0]
DESIGNS = {"B": jt.designs.Bernoulli(4), "odds": jt.designs.Bernoulli((2, 1, 1, 1))}
ALONE, PAIRED = {"B": DESIGNS["B"]}, Stream(alpha=0.1, baseline="B")
kept_or_streamed = pytest.mark.parametrize("stream", [False, PAIRED], ids=["kept", "streamed"])


def run(start, stop, *, key=KEY, dgp=DGP, design=DESIGNS, contrast=CONTRAST, **options):
    options = {"units": 12, "chunk": 10, "start": start, "replications": stop - start, **options}
    return jt.simulation.simulate(key, dgp, design, contrast, **options)


def assert_same(found, expected):
    """Sums that were added in another order differ in the last digits of float64."""
    chex.assert_trees_all_equal_structs(found, expected)
    chex.assert_trees_all_close(found, expected, rtol=1e-11, atol=1e-11)


@kept_or_streamed
def test_a_checkpoint_grows_to_exactly_the_longer_run(tmp_path, monkeypatch, stream):
    monkeypatch.setattr(_collect, "_LONGEST_BATCH", 128)
    run(0, 500, stream=stream, checkpoint=(path := tmp_path / "run.ckpt"))
    expected, counts = run(0, 1000, stream=stream), []
    monkeypatch.setattr(_collect.tqdm, "update", lambda bar, count: counts.append(count))
    chex.assert_trees_all_equal(run(0, 1000, stream=stream, checkpoint=path), expected)
    assert sum(counts) == 500


@kept_or_streamed
def test_a_call_for_fewer_leaves_the_checkpoint_whole(tmp_path, monkeypatch, stream):
    monkeypatch.setattr(_collect, "_LONGEST_BATCH", 128)
    options = {"stream": stream, "checkpoint": tmp_path / "run.ckpt"}
    run(100, 600, **options)
    before = options["checkpoint"].read_bytes()
    for stop in (484, 500) if stream else (120, 500):
        chex.assert_trees_all_equal(run(100, stop, **options), run(100, stop, stream=stream))
    if stream:
        with pytest.raises(ValueError, match=r"holds 500 replications as sums.* Ask for 500 or"):
            run(100, 300, **options)
    assert options["checkpoint"].read_bytes() == before


@pytest.mark.parametrize(("name", "saved"), [("rows", "study"), ("sums", "summary")])
def test_files_of_format_2_open_grow_and_merge(tmp_path, name, saved):
    """Commit 39d4983 wrote these files, of the first 60 replications."""
    stream, path = name == "sums" and PAIRED, shutil.copy(STORED / f"{name}_2.ckpt", tmp_path)
    old, whole = load(STORED / f"{saved}_2.npz"), run(0, 100, stream=stream)
    later = run(60, 100, stream=stream)
    with pytest.warns(UserWarning, match="cannot check .*: key, .*dgp, design, contrast, estim"):
        merged = merge([later, old])
    labels = dict(whole["odds"].labels.values)
    assert dict(old["odds"].labels.values) == labels | {"estimator": "default"}
    assert dict(merged["odds"].labels.values) == labels
    for found, expected in [
        (old, run(0, 60, stream=stream)),
        (run(0, 60, stream=stream, checkpoint=path), old),
        (run(0, 100, stream=stream, checkpoint=path), whole),
        (merged, whole),
    ]:
        chex.assert_trees_all_close(found, expected, rtol=1e-4, atol=1e-4)
    with pytest.raises(ValueError, match="truth was"):
        merge([old, run(60, 100, stream=stream, dgp=jt.dgps.TwoFactor(3, 0.3))])


@pytest.mark.parametrize(("name", "saved"), [("rows", "study"), ("sums", "summary")])
def test_files_of_format_3_open_grow_and_merge(tmp_path, name, saved):
    stream, path = name == "sums" and PAIRED, shutil.copy(STORED / f"{name}_3.ckpt", tmp_path)
    merged = merge([load(STORED / f"{saved}_3.npz"), run(60, 100, stream=stream)])
    for found in merged, run(0, 100, stream=stream, checkpoint=path):
        chex.assert_trees_all_close(found, run(0, 100, stream=stream), rtol=1e-4, atol=1e-4)


def test_a_later_range_is_those_rows_of_the_whole():
    whole, later = run(0, 100)["B"], run(37, 100)["B"]
    np.testing.assert_array_equal(later.estimate, whole.estimate[37:])
    assert jtn.report(later).replications()["replication"].tolist() == list(range(37, 100))
    with pytest.raises(ValueError, match="baseline starts at replication 0 and this study at 37"):
        later.diagnose(baseline=run(0, 63)["odds"])
    for start, message in (-1, "at least 0"), (2**31 - 5, "at most"), (4, r"of 6\. Use 6"):
        with pytest.raises(ValueError, match=f"start .*{message}"):
            run(start, start + 12, assignments=6)


def test_ranges_of_shared_samples_merge_also_from_jit():
    def part(start, stop, key=KEY, **options):
        return run(start, stop, key=key, design=DESIGNS["B"], assignments=6, chunk=30, **options)

    later = jax.jit(lambda key: part(60, 120, key))(KEY)
    assert jtn.report(later).replications()["sample"].tolist() == [*np.arange(60, 120) // 6]
    with pytest.warns(UserWarning, match="cannot check .*: key"):
        chex.assert_trees_all_close(merge([later, part(0, 60)]), part(0, 120), atol=1e-5)
    sums = [part(*ends, stream=True) for ends in ((0, 48), (48, 120), (0, 120))]
    assert_same(merge(sums[:2]), sums[2])


@kept_or_streamed
def test_ranges_merge_in_any_order_fresh_or_saved(tmp_path, stream):
    parts = [run(*ends, stream=stream) for ends in itertools.pairwise([20, 50, 211, 400])]
    save(tmp_path / "part.npz", parts[1])
    parts[1:] = load(tmp_path / "part.npz"), pickle.loads(pickle.dumps(parts[2]))
    whole = run(20, 400, stream=stream)
    for order in itertools.permutations(parts):
        assert_same(merge(order), whole)
    assert_same(merge([parts[0], merge(parts[1:])]), whole)
    assert_same(merge(part["odds"] for part in parts), whole["odds"])
    assert jtn.report(merge(parts)).summary() == jtn.report(whole).summary()


def test_further_scenarios_take_their_places_in_the_grid():
    dgps, more = {0.2: DGP}, {0.5: jt.dgps.TwoFactor(3, 0.5)}
    parts = [run(0, 50, dgp=each, units=[12]) for each in (dgps, more)]
    merged = merge([parts[0], parts[1], run(50, 80, dgp=dgps | more, units=[12])])
    whole = run(0, 80, dgp=dgps | more, units=[12])
    chex.assert_trees_all_close(merged, whole, atol=1e-5)
    by_design = [{k: v for k, v in whole.items() if k[1] == name} for name in DESIGNS]
    assert list(merge(by_design)) == list(whole)
    with pytest.raises(ValueError, match=r"dgp\.tau was 0\.2"):
        merge([{"B": run(0, 50)["B"]}, {"odds": run(0, 50, dgp=more[0.5])["odds"]}])


def test_a_streamed_baseline_may_come_with_each_further_scenario():
    again = {"B": DESIGNS["B"], "again": DESIGNS["odds"]}
    halves = [run(*ends, stream=PAIRED, design=again) for ends in ((0, 30), (30, 100))]
    whole = run(0, 100, stream=PAIRED)
    for order in itertools.permutations([whole, *halves]):
        merged = merge(order)
        assert_same(
            [merged[name] for name in ("B", "odds", "again")], [*whole.values(), whole["odds"]]
        )


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"key": jax.random.key(1)}, "key was"),
        ({"units": 16, "design": ALONE}, "units was 12 and is now 16"),
        ({"dgp": jt.dgps.TwoFactor(3, 0.25)}, r"dgp\.tau was 0\.2"),
        ({"design": dict(zip(["odds", "B"], DESIGNS.values(), strict=True))}, r"design\.allo"),
        ({"contrast": [-1, 0, 1, 0]}, r"contrast\.weights differs"),
        ({"estimator": "robust", "design": ALONE}, "estimator was None and is now Robust"),
        ({"stream": False}, "stream was True"),
        ({"stream": Stream(alpha=0.05, baseline="B")}, r"alpha was 0\.1"),
        ({"stream": Stream(alpha=0.1, baseline="odds")}, "baseline was 'B'"),
        ({"stream": Stream(alpha=0.1, baseline="B", diagnosands={"a": lambda r: r[0]})}, "diagno"),
    ],
)
def test_other_settings_are_refused_by_name(change, reason):
    with pytest.raises(ValueError, match=rf"other settings than results\[0\]\['B'\]: {reason}"):
        merge([run(0, 50, stream=PAIRED), run(50, 100, **{"stream": PAIRED} | change)])


def test_a_change_in_your_code_is_refused_unless_you_vouch_for_it():
    def part(start, stop, task):
        own = {"size": lambda runs: abs(runs.estimate) * task["scale"]}
        return run(start, stop, stream=Stream(diagnosands=own))

    first, whole = part(0, 50, {"scale": 2}), part(0, 100, {"scale": 2})
    assert_same(merge([first, part(50, 100, {"scale": 2})]), whole)
    parts = [first, part(50, 100, {"scale": 2, "number": 1})]
    with pytest.raises(ValueError, match=r"your code in diagnosands differs.*check_code=False"):
        merge(parts)
    assert_same(merge(parts, check_code=False), whole)


@kept_or_streamed
def test_overlaps_and_gaps_are_refused_with_the_range_to_run(stream):
    first, last = run(0, 50, stream=stream), run(80, 100, stream=stream)
    for parts, message in [
        ([first, first], "overlap in replications 0 to 49"),
        ([run(40, 80, stream=stream), first], "overlap in replications 40 to 49.*start=50"),
        ([last, first], "50 to 79 are missing.*start=50, replications=30"),
        ([first, {"B": run(50, 80, stream=stream)["B"]}], "for 'odds'.*start=50, replications=30"),
        ([first, last["B"]], "Some results have names"),
        ([], "nothing to merge"),
    ]:
        with pytest.raises(ValueError, match=message):
            merge(parts)
    for wrong in (first, [first.diagnose()]):
        with pytest.raises(TypeError, match="merge takes"):
            merge(wrong)


def test_a_long_array_is_summed_up_as_in_earlier_checkpoints():
    values = np.random.default_rng(0).normal(size=5000)
    expected = [5000, abs(values).sum(), values @ np.cos(np.arange(5000))]
    np.testing.assert_allclose(describe(x=values)["x"], expected)


def test_the_manuals_job_array_runs_and_merges(tmp_path, monkeypatch, capsys):
    """Its study is swapped for one that is compiled already."""

    def simulate(key, *_, start, replications, checkpoint, units):
        designs = dict(zip(["tuples", "complete"], DESIGNS.values(), strict=True))
        return jt.simulation.simulate(
            key,
            DGP,
            designs,
            CONTRAST,
            units=12,
            chunk=10,
            start=start,
            replications=replications,
            checkpoint=checkpoint,
        )

    page = (Path(__file__).parents[2] / "docs" / "guides" / "scaling.md").read_text("utf-8")
    part, join = re.findall(r"^```py\n(.*?)^```", page, re.M | re.S)
    monkeypatch.setattr(jt, "simulate", simulate)
    monkeypatch.chdir(tmp_path)
    for task in "201":
        monkeypatch.setenv("SLURM_ARRAY_TASK_ID", task)
        exec(part, {})
    exec(join, found := {})
    assert "mse_ratio" in capsys.readouterr().out
    assert_same(list(found["whole"].values()), list(run(0, 3000).values()))
