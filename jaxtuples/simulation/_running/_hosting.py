"""Finishing a launch's replications with the estimators that Python must call."""

import time
import warnings
from collections.abc import Callable, Generator, Sequence
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Float

from jaxtuples._compiling import ONCE, jit_with
from jaxtuples._messages.status import Status
from jaxtuples.estimators import Answer, Estimate, answer_of, name_of, widened
from jaxtuples.simulation._diagnosing import Exceptions, FailedReplicationsWarning, earliest
from jaxtuples.simulation._planning import Plan, Rows, p_values, true_effects

_SECONDS_A_PIECE = 0.25  # Between chances to save a checkpoint.
_TESTED_AT_ONCE = 256


class Hosting:
    """Takes what a program hands over, and calls each scenario's `OnHost` function, if it has one.

    By scenario, it learns the `defaults` that ran, and adds to the `exceptions`.
    """

    def __init__(
        self,
        plan: Plan,
        functions: Sequence[Callable[..., Any] | None],
        start: int,
        exceptions: Sequence[Exceptions] = (),
    ):
        self._plan, self._start = plan, start
        self._callers = {i: _Caller(plan, i, f) for i, f in enumerate(functions) if f is not None}
        self.exceptions: list[Exceptions] = list(exceptions) or [()] * len(functions)
        self.defaults: list[str | None] = [None] * len(functions)

    def note(self, fits: list[Rows]) -> list[Rows]:
        """`fits`, without what was handed over."""
        self.defaults = [fit.handed and fit.handed.default for fit in fits]
        return [fit._replace(handed=None) for fit in fits]

    def finish(self, fits: list[Rows], done: int) -> Generator[list[Rows]]:
        """These replications, which follow the first `done`, a few samples at a time."""
        plain = self.note(fits)
        if not self._callers:
            yield plain
            return
        first, count, step = 0, len(fits[0].status), self._plan.assignments

        def piece(answers: list[dict[int, Answer]]) -> list[Rows]:
            rows = slice(first, first + len(answers))
            parts = jax.tree.map(lambda leaf: leaf[rows], fits)
            finished = self.note(parts)
            for index, caller in self._callers.items():
                finished[index] = caller.rows(parts[index], [each[index] for each in answers])
            return finished

        while first < count:
            deadline, answers = time.monotonic() + _SECONDS_A_PIECE, []
            try:
                while first + len(answers) < count and (
                    len(answers) % step or not answers or time.monotonic() < deadline
                ):
                    answers.append(self._answers(fits, first + len(answers), done))
            except KeyboardInterrupt:  # What was finished still goes to the checkpoint.
                if whole := len(answers) - len(answers) % step:
                    yield piece(answers[:whole])
                raise
            yield piece(answers)
            first += len(answers)

    def warn(self) -> None:
        """Of each function that raised in this run, and where."""
        messages = (caller.warning for caller in self._callers.values() if caller.warning)
        for message in dict.fromkeys(messages):
            warnings.warn(message, FailedReplicationsWarning, stacklevel=6)

    def _answers(self, fits: list[Rows], row: int, done: int) -> dict[int, Answer]:
        answers = {index: call(fits[index], row) for index, call in self._callers.items()}
        for index, answer in answers.items():
            if answer.raised:
                raised = (self._start + done + row, answer.raised)
                self.exceptions[index] = earliest((*self.exceptions[index], raised))
        return answers


class _Caller:
    """One scenario's function. It leaves NaN for a standard error or a `df` that is not given."""

    def __init__(self, plan: Plan, scenario: int, function: Callable[..., Any]):
        index, row = plan.places[scenario]
        group = plan.groups[index]
        self._function, self._aim, self.warning = function, plan.estimand(group.estimator), ""
        self._contrast = plan.applied[index] or plan.contrasts[group.contrast]
        self._aimed = plan.aim(group.processes[row], group.contrast)[1]
        self._tests, self._truth = plan.tests, plan.truths and np.asarray(plan.truths[index][row])
        self._weights = self._form = None

    def __call__(self, fits: Rows, row: int) -> Answer:
        assert fits.handed is not None
        if fits.status[row] != Status.OK:  # The design failed, so there is no experiment.
            return Answer(np.full(fits.estimate.shape[1], np.nan))
        if self._weights is None:
            contrast, fraction = self._contrast, fits.handed.fraction
            if fraction is not None and contrast.shape[1] != fraction.runs:
                contrast = contrast.on(fraction)[0]
            self._weights = np.asarray(contrast, float)
        leaves, structure = jax.tree.flatten(fits.handed.experiment)
        experiment = jax.tree.unflatten(structure, widened([leaf[row] for leaf in leaves]))
        answer = answer_of(self._function, experiment, self._weights)
        if answer.raised:
            self.warning = self.warning or answer.warning(self._function)
        elif np.isfinite(answer.estimate).all():
            form = answer.std_error is not None, answer.df is not None
            if form != (self._form or form):
                raise ValueError(
                    f"{name_of(self._function)} returns a standard error or df in some "
                    "replications only. Return NaN, or raise an exception, to fail one."
                )
            self._form = form
        return answer

    def rows(self, fits: Rows, answers: list[Answer]) -> Rows:
        """What a compiled estimator would have given."""
        assert fits.handed is not None
        dtype, blank = fits.estimate.dtype, np.full(fits.estimate.shape[1], np.nan)
        with np.errstate(over="ignore"):
            estimate, std_error, df = (
                np.array([blank if each[i] is None else each[i] for each in answers], dtype)
                for i in range(3)
            )
        (has_error, has_df), own = self._form or (True, True), fits.sample_truth
        if (arms := fits.handed.arms) is not None:
            each = (jax.tree.map(lambda leaf, i=i: leaf[i], arms) for i in range(len(answers)))
            own = np.array([true_effects(self._aim, one, self._aimed) for one in each])
        is_usable = np.isfinite(estimate) & (True if own is None else np.isfinite(own))
        is_usable &= np.isfinite(std_error) & (std_error >= 0) | (not has_error)
        is_usable &= (df > 0) | (not has_df)
        status = np.select(
            [fits.status != Status.OK, [bool(a.raised) for a in answers], ~is_usable.all(1)],
            [fits.status, Status.RAISED, Status.NOT_FINITE],
        ).astype(np.int32)
        rows = Rows(*cast(Any, (estimate, std_error, df, status, own)))
        if not self._tests:
            return rows
        parts = estimate, std_error if has_error else None, df if has_df else None
        truth = self._truth if own is None else own
        return rows._replace(p_values=_in_batches(self._tests, *parts, truth))


def _in_batches(tests: tuple[str, ...], *parts: Any) -> dict[str, Any]:
    """The p-values, from one program for any number of replications."""
    count, contrasts = np.shape(parts[0])
    index = np.arange(count + -count % _TESTED_AT_ONCE).reshape(-1, _TESTED_AT_ONCE) % count
    whole = jax.tree.map(lambda part: np.broadcast_to(part, (count, contrasts)), parts)
    found = [_p_values(tests, *jax.tree.map(lambda leaf, i=i: leaf[i], whole)) for i in index]
    return jax.tree.map(lambda *each: np.concatenate(each)[:count], *found)


@jit_with(ONCE)
def _p_values(tests: tuple[str, ...], *parts: Float[Any, "replications contrasts"]) -> Any:
    return jax.vmap(lambda *one: p_values(Estimate(*one[:3]), one[3], tests))(*parts)
