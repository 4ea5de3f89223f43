"""A randomization test takes only assignments whose shuffles are draws of their design."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtuples as jt
from jaxtuples import designs, inference
from jaxtuples.designs import Assignment
from jaxtuples.inference._randomization._draws import shuffle

KEY, X = jax.random.key(0), np.linspace(-1, 1, 16)
TESTS = [inference.randomization_p_value, inference.joint_randomization_p_value]


def coin(key, x, **claim):
    return Assignment(jax.random.bernoulli(key, jax.nn.sigmoid(3 * x)), arms=2, **claim)


class Coin(designs.Design):
    def __call__(self, key, covariates):
        return coin(key, covariates)


class FairCoin(designs.Design):
    @eqx.filter_jit
    def __call__(self, key, covariates):
        return coin(key, 0 * covariates, exchangeable=True)


class BetterOfTwo(designs.Design):
    inner: designs.Design

    def __call__(self, key, covariates):
        a, b = (self.inner(each, covariates) for each in jax.random.split(key))
        is_better = abs(a.arm @ covariates) < abs(b.arm @ covariates)
        return jax.tree.map(lambda first, second: jnp.where(is_better, first, second), a, b)


class Unshuffled(designs.MatchedTuples):
    def randomize(self, key, blocks):
        return Assignment.from_blocks(blocks, arms=2)


class Renamed(designs.MatchedTuples):
    pass


def traced(design, test=inference.randomization_p_value):
    """Refusals come while tracing, so nothing needs to be compiled."""

    def run(key):
        drawn = design(key, jnp.asarray(X))
        contrast = jt.contrasts.effect(drawn.arms.bit_length() - 1, 1)
        return test(key, X, drawn, contrast, draws=9, estimator=Difference())

    return jax.eval_shape(run, KEY)


class Difference(jt.estimators.Estimator):
    def estimate(self, experiment, contrast):
        totals = jnp.bincount(
            experiment.assignment.arm, experiment.outcomes, length=contrast.shape[1]
        )
        return jt.estimators.Estimate(contrast(totals), jnp.ones(1))


@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize(
    ("design", "cause"),
    [
        (designs.Rerandomized(2), r"not draws of Rerandomized.*design="),
        (designs.FactorPairs(2), r"not draws of FactorPairs.*design="),
        (Coin(), "has not said.*exchangeable=True"),
        (coin, "has not said.*exchangeable=True"),
        (lambda key, x: coin(key, x, exchangeable=False), "exchangeable=False"),
        (BetterOfTwo(designs.Complete(2)), "has not said"),
        (BetterOfTwo(FairCoin()), "has not said"),
        (Unshuffled(2), "has not said"),
    ],
)
def test_other_shuffles_are_refused(test, design, cause):
    with pytest.raises(ValueError, match=cause):
        traced(design, test)


@pytest.mark.parametrize(
    "design",
    [
        designs.Bernoulli(2),
        designs.Complete(2),
        designs.Stratified(2, quantiles=2),
        designs.MixedBlocks([(1, 1), (2, 1)]),
        designs.FactorPairs(1),
        designs.MatchedFraction(3, runs=4),
        designs.ConfoundedBlocks(3, block_size=4),
        Renamed(2),
        FairCoin(),
    ],
)
def test_draws_are_taken_without_a_word(design):
    assert traced(design).shape == (1,)


def test_a_design_is_refused_outside_jit_too():
    with pytest.raises(ValueError, match="has not said"):
        inference.randomization_p_value(KEY, X, Coin()(KEY, X), [-1, 1], draws=9)


def test_real_data_by_hand_warns_at_every_call_and_gets_the_same_answer():
    def p_value(**claim):
        assignment = Assignment(np.arange(16) % 2, arms=2, **claim)
        return inference.randomization_p_value(
            KEY, X, assignment=assignment, contrast=[-1, 1], draws=99, estimator=Difference()
        )

    for _ in range(2):
        with pytest.warns(inference.UncheckedShufflesWarning, match="exchangeable=True") as caught:
            assert p_value() == p_value(exchangeable=True)
        assert [warning.filename for warning in caught] == [__file__]
    with pytest.raises(ValueError, match="exchangeable"):
        p_value(exchangeable="no")


def test_leftovers_of_several_strata_keep_their_arms():
    stratum = np.arange(9) // 3

    @jax.jit
    def shuffles(arm):
        drawn = Assignment(arm, arms=3, stratum=stratum, strata=3, has_leftovers=True)
        return jax.vmap(lambda key: shuffle(key, drawn).arm)(jax.random.split(KEY, 200))

    several, one = (shuffles(np.r_[0, 1, 2, 0, 1, 2, left]) for left in ([0, 1, 1], [0, 1, 2]))
    assert np.unique(several[:, 6:], axis=0).tolist() == [[0, 1, 1]]
    assert len(np.unique(several[:, :3], axis=0)) == len(np.unique(one[:, 6:], axis=0)) == 6
