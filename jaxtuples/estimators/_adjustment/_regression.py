"""Least squares on the arms and the covariates, for experiments without blocks."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.linear import matmul, rank_tolerance, safe_divide, safe_sqrt, whiten
from jaxtuples._kernels.sweep import sweep_inverse
from jaxtuples._messages.status import Status, flag
from jaxtuples.estimators._base import (
    ArmMeans,
    Experiment,
    MeansEstimator,
    Spread,
    Term,
    arm_means,
)

_UNITS_A_SLOPE = 10
_LEAST_SLACK, _LEAST_SPARE = 0.01, 0.5  # Of a degree of freedom, in one unit and in one arm.


class Regression(MeansEstimator):
    r"""Each arm's least-squares fit, averaged over all the units, for a design without blocks.

    The mean of arm $d$ is estimated by $\bar{Y}_d + (\bar{x} - \bar{x}_d)^\top \beta_d$. The
    variance is HC2, plus that of the units' fitted effects over $N$, and the reference is Student's
    t.

    $x$ holds the covariates. Whatever else the design balanced joins them where there are 10 units
    for each column. Each arm has its own slopes where it has 10 units for each independent column
    (Lin, 2013, Annals of Applied Statistics 7, 295-318). Otherwise the arms share them, which is
    conservative where three or more arms differ in their slopes.

    It is the default of `GramSchmidtWalk` and `Minimization`, and also serves `Complete`,
    `Bernoulli` and `Rerandomized`. Like any regression it has a bias of order $1 / N$.
    """

    def moments(self, experiment: Experiment) -> tuple[ArmMeans, Spread]:
        columns, plain = _columns(experiment), arm_means(experiment)
        arm, arms = experiment.assignment.arm, experiment.assignment.arms
        weights = jnp.ones_like(plain.scores) if plain.weights is None else plain.weights
        shares = safe_divide(weights, weights.sum())
        is_seen = (shares > 0)[:, None]
        x, rank = whiten(jnp.where(is_seen, columns - matmul(shares, columns), 0))
        is_in = (arm[:, None] == jnp.arange(arms)) & is_seen
        mass = is_in * shares[:, None]
        pulls, counts = safe_divide(mass, mass.sum(0)), is_in.sum(0, dtype=x.dtype)
        x -= matmul(shares, x)
        centres = matmul(pulls.T, x)
        own_x = x - take(centres, arm)
        y = experiment.outcomes - plain.level - take(plain.offsets, arm)

        # Entry (i, d) says whether unit i informs the slopes of arm d.
        has_own = counts.min() >= _UNITS_A_SLOPE * rank
        informs = jnp.where(has_own, is_in, is_seen) * shares[:, None]
        ridge = rank_tolerance(x) * jnp.eye(x.shape[1], dtype=x.dtype) / arms
        inverses = sweep_inverse(lax.map(lambda w: matmul(own_x.T * w, own_x), informs.T) + ridge)
        slopes, residuals = jnp.zeros_like(centres), y
        for _ in range(2):  # The second pass undoes the ridge, and the inverse's rounding.
            slopes += jax.vmap(matmul)(inverses, matmul(informs.T * residuals, own_x))
            residuals = y - (own_x * take(slopes, arm)).sum(1)
        reach = lax.map(lambda each: (matmul(own_x, each) * own_x).sum(1), inverses).T
        slack = (is_in * (1 - pulls - informs * reach)).sum(1)
        # Each unit's weight in each arm's mean is its pull, less what it does through the slopes.
        through = informs * matmul(own_x, jax.vmap(matmul)(inverses, centres).T)
        direct, shared = pulls - has_own * through, ~has_own * through

        spare = matmul(slack, is_in)
        # A unit that its own fit passes through shows nothing of its noise, so it gets its arm's.
        usual = take(safe_divide(matmul(residuals**2, is_in), spare), arm)
        noise = jnp.where(slack > _LEAST_SLACK, safe_divide(residuals**2, slack), usual)
        relative = (direct * counts) ** 2
        worth = safe_divide(relative.sum(0) ** 2, (relative**2).sum(0))  # Kish's effective units.
        df = jnp.maximum(lax.stop_gradient(worth * safe_divide(spare, counts)), 1)
        # The error of shared slopes is judged by the same residuals, so it must add no degrees.
        extra = lax.stop_gradient(safe_divide((shared**2).sum(), (direct**2).sum()))
        own_df = jnp.maximum(df / (1 + 2 * extra * arms / (arms - 1)), 1)
        terms = (
            Term(diagonal=matmul(noise, direct**2), df=own_df),
            Term(shared * safe_sqrt(noise)[:, None], df=df.sum()),
            Term(matmul(x, slopes.T) * shares[:, None], df=df.sum()),
        )
        means = plain._replace(offsets=plain.offsets - (centres * slopes).sum(1))
        status = flag(spare.min() < _LEAST_SPARE, Status.TOO_MANY_COVARIATES)
        return means, Spread(terms, status=status)


def _columns(experiment: Experiment) -> Float[Array, "units columns"]:
    assignment = experiment.assignment
    if assignment.members is not None or assignment.stratum is not None:
        raise ValueError(
            "Regression takes no account of blocks or strata, and this assignment has them. Use "
            "Adjusted(Blocked()), which does."
        )
    parts = [part for part in (experiment.covariates, assignment.balanced) if part is not None]
    if not parts:
        raise ValueError("Regression needs covariates. Pass them with covariates=.")
    columns = jnp.hstack(parts)
    # To leave out what was balanced only makes the test conservative.
    is_affordable = len(columns) >= _UNITS_A_SLOPE * columns.shape[1]
    return (columns if is_affordable else parts[0]).astype(experiment.outcomes.dtype)
