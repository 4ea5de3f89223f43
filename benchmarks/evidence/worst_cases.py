"""The true nulls that a 5% test rejects most, found by `minimize` and confirmed on fresh draws.

Triples are matched on the first of three normal covariates, and arm 1 is compared with arm 0.
"""

import argparse
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxtuples as jt
from benchmarks._timing import print_header, print_row

ARMS, COLUMNS, CONTRAST = 3, 3, (-1, 1, 0)
UNITS, MORE_UNITS, CONFIRMED = 60, 600, 20_000
DESIGN = jt.designs.MatchedTuples(ARMS, embedding=np.eye(COLUMNS)[:, :1])


class Traits(NamedTuple):
    """Each arm's own. `slopes` and `fans` are for the matched covariate and for another."""

    log_sd: Any = 0
    slopes: Any = 0
    fans: Any = 0  # The slopes of the log of the noise's SD.
    curve: Any = 0
    skew: Any = 0  # At 0.5 the noise is about as skewed as an exponential.
    rarity: Any = 0  # If it is not 0, the outcome is an event with the chance ndtr(-abs(rarity)).


SHAPES = Traits((ARMS,), (ARMS, 2), (ARMS, 2), (ARMS,), (ARMS,), ())
FAMILIES = {  # The largest size of each trait.
    "Normal noise": Traits(log_sd=2.3),
    "Slopes and fans too": Traits(log_sd=2.3, slopes=3, fans=0.5),
    "Skew and curves too": Traits(log_sd=2.3, slopes=3, fans=0.5, curve=3, skew=0.5),
    "Events": Traits(slopes=3, rarity=1.28),
}


def outcome(x: jax.Array, arm: jax.Array, noise: jax.Array, traits: Traits) -> jax.Array:
    """Its mean is 0 in every arm, or the chance of an event, whatever the other traits."""
    log_sd, slopes, fans, curve, skew = (trait[arm] for trait in traits[:-1])

    def parabola(normal: jax.Array) -> jax.Array:
        return (normal**2 - 1) / 2**0.5

    noise = jnp.cos(skew) * noise + jnp.sin(skew) * parabola(noise)
    noise *= jnp.exp(log_sd + (fans * x[:, :2]).sum(1))
    y = (slopes * x[:, :2]).sum(1) + curve * parabola(x[:, 0]) + noise
    threshold = jnp.abs(traits.rarity)
    event = y > threshold * jnp.sqrt(1 + (slopes**2).sum(1))
    return jnp.where(threshold > 0, event, y)


def study(key: jax.Array, traits: Traits, estimator: str, units: int, replications: int) -> Any:
    """Of the process with these traits."""
    mean = (traits.rarity != 0) * jax.scipy.special.ndtr(-jnp.abs(traits.rarity))
    dgp = jt.dgps.FromFunction(
        outcome,
        arms=ARMS,
        covariates=COLUMNS,
        parameters={"traits": traits},
        means=jnp.full(ARMS, mean),
    )
    options = {"units": units, "replications": replications, "estimator": estimator}
    return jt.simulate(key, dgp, DESIGN, CONTRAST, **options)


class Acceptance(eqx.Module):
    """The share of some experiments that do not reject: counted, or smoothed to have a gradient."""

    limits: Traits
    estimator: str
    is_counted: bool

    def traits(self, free: Traits) -> Traits:
        """Within their limits. A sine, unlike a tanh, lets a search reach them and come back."""
        return jax.tree.map(lambda limit, each: limit * jnp.sin(each), self.limits, free)

    def __call__(self, free: Traits, key: jax.Array) -> jax.Array:
        found = study(key, self.traits(free), self.estimator, UNITS, 16 if self.is_counted else 256)
        if self.is_counted:
            return 1 - found.diagnose().rejection_rate.value
        return 1 - found.smoothed_power(temperature=0.2)


def search(estimator: str, limits: Traits, start: Traits, seed: int) -> tuple[Traits, Traits]:
    """Where it ends, and the traits there."""
    has_events = bool(limits.rarity)
    loss = Acceptance(Traits(*np.array(limits, np.float32)), estimator, has_events)
    smoothing = 0.25 if has_events else None  # An event has no gradient.
    found = jt.tuning.minimize(jax.random.key(seed), loss, start, smoothing, steps=150, rate=0.15)
    return found.parameters, loss.traits(found.parameters)


def size(traits: Traits, estimator: str, units: int) -> float:
    """In percent, on draws that no search saw."""
    found = study(jax.random.key(1000), traits, estimator, units, CONFIRMED).diagnose()
    return 100 * found.rejection_rate.value.item()


def described(traits: Traits) -> str:
    """Those that the family varies."""
    rounded = {name: np.asarray(each, float).round(1) for name, each in traits._asdict().items()}
    return ", ".join(f"{name} {each.tolist()}" for name, each in rounded.items() if each.any())


def main() -> None:
    """Print a row for each family and estimator."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=1, help="random ones for each row")
    rng, count = np.random.default_rng(0), parser.parse_args().starts

    def at_random() -> Traits:
        return Traits(*(np.asarray(rng.normal(0, 0.5, shape), np.float32) for shape in SHAPES))

    print_header("Family", "Estimator", f"{UNITS} units", f"{MORE_UNITS} units", "The process")
    for family, limits in FAMILIES.items():
        ends = []  # What broke one test is a good start for the next.
        for estimator in ("fixed_effects", "auto", "cross_fitted"):
            starts = [at_random() for _ in range(count)] + ends[-1:]
            found = [search(estimator, limits, start, seed) for seed, start in enumerate(starts)]
            sizes = [size(traits, estimator, UNITS) for _, traits in found]
            end, traits = found[np.argmax(sizes)]
            ends.append(end)
            cells = (f"{each:.1f}" for each in (max(sizes), size(traits, estimator, MORE_UNITS)))
            print_row(family, f"`{estimator}`", *cells, described(traits))


if __name__ == "__main__":
    main()
