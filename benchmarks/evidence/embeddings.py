"""What `fit_embedding` learns, scored by hard matching on fresh draws: 200 units in pairs."""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxtuples as jt
from benchmarks._timing import print_header, print_row, seconds

UNITS, COLUMNS, SAMPLES, NOISE = 200, 6, 400, 0.5
Signal = Callable[[Any], Any]
SIGNALS: dict[str, Signal] = {
    "2 x1 x2": lambda x: 2 * x[..., 0] * x[..., 1],
    "x1 + x2 + x3": lambda x: x[..., :3].sum(-1),
    "cos(2 x1) + abs(x2)": lambda x: jnp.cos(2 * x[..., 0]) + jnp.abs(x[..., 1]),
    "0.3 x4": lambda x: 0.3 * x[..., 3],
}
FRESH = np.random.default_rng(0).normal(size=(SAMPLES, UNITS, COLUMNS)).astype(np.float32)


def process(signal: Signal, covariates: Any = COLUMNS) -> jt.dgps.Process:
    """No arm has an effect, and noise alone gives n MSE of 1."""
    return jt.dgps.FromFunction(
        lambda x, arm, noise: signal(x) + NOISE * noise, arms=2, covariates=covariates
    )


def network(seed: int, features: int = 1) -> eqx.nn.MLP:
    """Untrained."""
    key = jax.random.key(1000 + seed)
    return eqx.nn.MLP(COLUMNS, features, 16, 1, jnp.tanh, key=key)


@eqx.filter_jit
def embedded(embedding: Any, x: Any) -> jax.Array:
    """Of each fresh sample."""
    return jax.vmap(jt.matching.embed, (0, None))(x, embedding)


@eqx.filter_jit
def matched(points: jax.Array, metric: Any) -> jax.Array:
    """The default matcher's pairs in each sample."""
    return jax.lax.map(lambda sample: jt.matching.blocks(sample, 2, metric=metric), points)


def n_mse(embedding: Any, *signals: Signal, x: np.ndarray = FRESH) -> np.ndarray:
    """For each signal, exact over assignments and noise. No embedding is Mahalanobis distance."""
    pairs = matched(embedded(embedding, x), "mahalanobis" if embedding is None else "euclidean")
    values = np.array([signal(x) for signal in signals])[:, np.arange(len(x))[:, None, None], pairs]
    return 4 * (NOISE**2 + values.var(-1, ddof=1).mean((1, 2)))


def fit(seed: int, dgp: Any, start: Any = None) -> tuple[Any, bool]:
    """The embedding, and whether it came with a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        key = jax.random.key(seed)
        embedding = jt.tuning.fit_embedding(key, dgp, [-1, 1], units=UNITS, start=start)
    return embedding, any(each.category is jt.tuning.TuningWarning for each in caught)


def timing() -> None:
    """A network on `2 x1 x2`, in a process that has compiled nothing."""
    dgp, starts = process(SIGNALS["2 x1 x2"]), [network(seed) for seed in range(2)]
    print_header("Call", "Seconds", "CPU seconds")
    for name, start in zip(("First", "Later"), starts, strict=True):
        before = time.process_time()
        taken = seconds(lambda start=start: fit(0, dgp, start))
        print_row(name, f"{taken:.1f}", f"{time.process_time() - before:.1f}")


def starts() -> None:
    """Each form of embedding on `2 x1 x2`."""
    signal, rng = SIGNALS["2 x1 x2"], np.random.default_rng(0)
    dgp, shift, scale = process(signal), 10.0 ** np.arange(COLUMNS), 10.0 ** np.arange(-2, 4)
    print_header("Match on", "Seeds", "n MSE", "Worst seed", "Warns")
    for name, embedding in {"Mahalanobis distance": None, "The signal itself": signal}.items():
        print_row(name, "", f"{n_mse(embedding, signal)[0]:.2f}", "", "")

    def row(
        name: str, forms: list[Any], dgp: Any = dgp, truth: Signal = signal, x: Any = FRESH
    ) -> None:
        embeddings, warned = zip(*(fit(i, dgp, form) for i, form in enumerate(forms)), strict=True)
        errors = [n_mse(embedding, truth, x=x)[0] for embedding in embeddings]
        print_row(name, len(forms), f"{np.mean(errors):.2f}", f"{max(errors):.2f}", sum(warned))

    def unscaled(x: Any) -> Any:
        return signal((x - shift) / scale)

    row("A network of 16 units", [network(seed) for seed in range(20)])
    table = shift + scale * rng.normal(size=(50_000, COLUMNS))
    row(
        "The same, with scales from 0.01 to 1,000",
        [network(seed) for seed in range(3)],
        process(unscaled, table),
        unscaled,
        shift + scale * FRESH,
    )
    row("Weights", [None] * 3)
    row("A matrix with two columns", list(rng.normal(size=(3, COLUMNS, 2))))


def several() -> None:
    """Each process's n MSE over that with its own embedding."""
    names = ["2 x1 x2", "x1 + x2 + x3", "0.3 x4"]
    dgps, signals = {name: process(SIGNALS[name]) for name in names}, [SIGNALS[n] for n in names]
    for form, start in {"Weights": None, "A network with three outputs": network(0, 3)}.items():
        alone = np.array([n_mse(fit(0, dgp, start)[0], *signals) for dgp in dgps.values()])
        rows = {f"`{name}`": errors for name, errors in zip(names, alone, strict=True)}
        rows["All three"] = n_mse(fit(0, dgps, start)[0], *signals)
        rows["Nothing: Mahalanobis"] = n_mse(None, *signals)
        print_header(f"{form}, tuned for", *(f"`{name}`" for name in names), "Worst")
        for name, errors in rows.items():
            ratios = errors / np.diag(alone)
            print_row(name, *(f"{ratio:.2f}" for ratio in (*ratios, ratios.max())))


def pilots(informed: int = 2, of_noise: int = 8) -> None:
    """MSE over Mahalanobis's, from pilots of 200 units. Each is scored on samples of its own."""
    rng = np.random.default_rng(1)

    def row(name: str, outcome: Signal, count: int, signal: Signal) -> None:
        errors, warned = [], 0
        for seed in range(count):
            x = rng.normal(size=(UNITS, COLUMNS))
            score, has_warned = fit(seed, jt.dgps.FromPilot(x, y := outcome(x), effects=[0, 0]))
            fresh = rng.normal(size=(50, UNITS, COLUMNS)).astype(np.float32)
            ways = None, score, jt.tuning.fit_weights(x, y), signal
            errors.append([n_mse(embedding, signal, x=fresh)[0] for embedding in ways])
            warned += has_warned
        plain, *others = np.mean(errors, 0)
        print_row(name, count, *(f"{error / plain:.3f}" for error in others), warned)

    print_header("The pilot's outcome", "Pilots", "Score", "`fit_weights`", "The signal", "Warns")
    for name, signal in SIGNALS.items():
        noisy = lambda x, signal=signal: signal(x) + NOISE * rng.normal(size=UNITS)  # noqa: E731
        row(f"`{name}` and noise", noisy, informed, signal)
    noises = {
        "Normal noise alone": lambda _: rng.normal(size=UNITS),
        "Lognormal noise alone": lambda _: rng.lognormal(size=UNITS),
        "Events at 10% alone": lambda _: 1.0 * (rng.random(UNITS) < 0.1),
    }
    for name, noise in noises.items():  # The experiment does have a signal, which can be lost.
        row(name, noise, of_noise, SIGNALS["x1 + x2 + x3"])


def main() -> None:
    """Print the tables that are asked for."""
    tables = {table.__name__: table for table in (timing, starts, several, pilots)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", choices=tables, help="by default, all")
    for name in [chosen] if (chosen := parser.parse_args().table) else tables:
        tables[name]()


if __name__ == "__main__":
    main()
