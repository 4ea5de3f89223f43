"""Time and memory of `simulate` at ten times the usual units, replications and arms."""

import jax
import numpy as np

import jaxtuples as jt
from benchmarks._timing import in_fresh_process, print_header, print_row, seconds

CASES = [  # Units, replications, arms, and whether to stream.
    (1000, 10_000, 4, False),
    (10_000, 10_000, 4, False),
    (1000, 100_000, 4, False),
    (1000, 10_000, 40, False),
    (40, 1_000_000, 4, True),
    (40, 10_000_000, 4, True),
]


def outcome(x: jax.Array, arm: jax.Array, noise: jax.Array) -> jax.Array:
    """A slope that grows with the arm."""
    return x[:, 0] * (1 + arm / 4) + noise


def measure(units: int, replications: int, arms: int, stream: bool) -> tuple[float, float]:
    """Seconds to compile and to run: matched tuples, and every arm against the first."""
    dgp = jt.dgps.FromFunction(outcome, arms=arms, means=np.zeros(arms))
    parts = (
        jax.random.key(0),
        dgp,
        jt.designs.MatchedTuples(arms),
        jt.contrasts.against_control(arms),
    )
    compilation = seconds(
        lambda: jt.simulate(*parts, units=units, replications=2048, stream=stream)
    )
    run = seconds(
        lambda: jt.simulate(*parts, units=units, replications=replications, stream=stream)
    )
    return compilation, run


def main() -> None:
    """Each case in a fresh process."""
    print_header("Units", "Replications", "Arms", "Stream", "Run (s)", "Warm-up (s)", "Memory (GB)")
    for case in CASES:
        (compilation, run), memory = in_fresh_process(measure, *case)
        sizes = (f"{size:,}" for size in case[:3])
        print_row(*sizes, "yes" * case[3], f"{run:.2f}", f"{compilation:.1f}", f"{memory:.2f}")


if __name__ == "__main__":
    main()
