"""A balanced plan's randomization test, from Python and from its file."""

import json

import jax
import numpy as np
import pandas as pd
import pytest

import jaxtuples.numpy as jtn
from jaxtuples.numpy._analysis import _case
from jaxtuples.numpy._settings import pinned

RNG = np.random.default_rng(0)
CLUSTER = RNG.permutation(np.r_[np.arange(35), np.arange(15)])
X = pd.DataFrame({"x": RNG.normal(size=50), "unmatched": RNG.normal(size=50)})
Y = np.where(np.arange(50) == 7, np.nan, 3 * X.x + RNG.normal(size=50))
OPTIONS = {"draws": 199, "seed": 5, "missing": "available", "invert": True}


@pytest.fixture(scope="module")
def plan():
    """Two strata with a leftover, clusters of one or two rows, and the control second."""
    settings = {"strata": CLUSTER % 2, "cluster": CLUSTER, "method": "strips", "balance": True}
    return jtn.design(X, ["treated", "control"], seed=5, **settings)


def test_the_draws_are_those_of_the_design(plan, monkeypatch):
    def stop(_self, _fit):
        raise StopIteration(_self)

    monkeypatch.setattr(_case.Randomization, "each", stop)
    with pytest.raises(StopIteration) as caught:
        plan.analyze(Y, **OPTIONS)
    test, drawing = caught.value.value, plan._drawing
    with pinned():
        keys = jax.random.split(jax.random.key(0), 201)
        drawn = jax.jit(jax.vmap(lambda key: test.design(key, None)))(keys)
    arms, members = np.asarray(drawn.arm), np.asarray(drawn.members)
    assert (np.take_along_axis(arms, members.reshape(201, -1), 1) == test.data.arm).all()
    assert (members // 2 == np.arange(17)[:, None]).all()
    assert abs(arms.mean(0) - 0.5).max() < 0.15
    points = drawing.points[test.design.unit]
    chance = (np.diff(points.reshape(17, 2, -1), axis=1) ** 2).sum()
    assert (((2 * arms - 1) @ points) ** 2).sum(1).mean() < chance / 3


def test_the_file_gives_the_plans_answer_in_any_order(plan, cli, tmp_path):
    fit = plan.analyze(Y + 2 * (plan.arm == "treated"), **OPTIONS)
    assert fit.randomization_low < 2 < fit.randomization_high
    assert (fit.p_randomization <= 0.05) == (fit.randomization_low > 0)
    assert "199 draws of the balanced design" in fit.summary()
    frame = plan.to_frame().assign(y=Y + 2 * (plan.arm == "treated"))
    path, flags = (
        tmp_path / "a.csv",
        ["--outcome", "y", "--draws", "199", "--seed", "5", "--missing", "available", "--invert"],
    )
    frame.sample(frac=1, random_state=0).to_csv(path, index=False)
    found = json.loads(cli("analyze", path, *flags, "--json").out)
    for column in ("p_randomization", "randomization_low", "randomization_high"):
        assert found[column] == pytest.approx(getattr(fit, column), rel=1e-6)
    frame.drop(index=7).to_csv(path, index=False)
    assert "Restore those rows" in cli("analyze", path, *flags, status=2).err


def test_what_the_design_did_not_draw_is_refused(plan):
    swapped = np.where(
        plan.block == 1, np.where(plan.arm == "control", "treated", "control"), plan.arm
    )
    for name, given in {
        "arms": {"arm": swapped},
        "clusters": {"cluster": np.arange(50)},
        "blocks": {"block": CLUSTER % 3},
    }.items():
        with pytest.raises(ValueError, match=f"These {name} are not those that the design drew"):
            plan.analyze(Y, **OPTIONS, **given)
    with pytest.raises(ValueError, match="100 rows, and the design has 50"):
        jtn.analyze(np.tile(Y, 2), np.tile(plan.arm, 2), design=plan, **OPTIONS)
    with pytest.raises(ValueError, match="no randomization test to invert"):
        plan.analyze(Y, invert=True)
    with pytest.raises(ValueError, match="design must be a plan"):
        jtn.analyze(Y, plan.arm, design="balanced", **OPTIONS)
