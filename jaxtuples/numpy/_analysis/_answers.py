"""Every case's findings, by a variance that follows the design or by the pooled one."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from jaxtuples.numpy._analysis._arms import Arms
from jaxtuples.numpy._analysis._case import MOST_TESTED_TOGETHER, Findings, Question
from jaxtuples.numpy._analysis._effects import Effects
from jaxtuples.numpy._analysis._inputs import Case, Inputs
from jaxtuples.numpy._analysis._layout import Layout
from jaxtuples.numpy._analysis._options import Options
from jaxtuples.numpy._analysis._pooling import Pooling
from jaxtuples.numpy._analysis._redrawn import check_drawn
from jaxtuples.numpy._inputs import Labels, warn
from jaxtuples.numpy._recording import Drawing

Result = TypeVar("Result")


class Answers(NamedTuple):
    """The arms and effects that were analysed, and the findings of each case in turn."""

    arms: Arms
    effects: Effects
    null: Float[np.ndarray, " effects"]
    findings: list[Findings]
    blocks_hold_fractions: bool = False
    redrawn: bool = False


@dataclasses.dataclass(frozen=True)
class Request:
    """The data and the settings, with the effects, nulls and quantiles as they were given."""

    inputs: Inputs
    options: Options
    contrast: Any
    order: int | None
    null: Any
    quantiles: tuple[float, ...]

    def by_design(self, layout: Layout, drawing: Drawing | None) -> Answers:
        """With a variance that rests on the randomization alone."""
        inputs, options = self.inputs, self.options
        if drawing is not None and options.draws:
            check_drawn(drawing, layout)
        effects = Effects.of(
            layout.arms, layout.schemes, self.contrast, self.order, is_ratio=options.is_ratio
        )
        chosen, terms = effects.contrast, {} if options.is_bounded else effects.terms or {}
        if terms and chosen.shape[0] > MOST_TESTED_TOGETHER:
            warn(
                f"The terms are tested only with up to {MOST_TESTED_TOGETHER} effects, and there "
                f"are {chosen.shape[0]:,}. For those tests, pass a lower order=."
            )
            terms = {}
        null, findings = options.nulls(self.null, effects.names, chosen), []
        for case, level in itertools.product(inputs.cases(), self.quantiles or [None]):
            own = dataclasses.replace(options, quantile=level)
            question = Question(layout, inputs, chosen, null, own, self._families, terms, drawing)
            findings.append(self._run(question.answer, case, level))
        redrawn = bool(options.draws) and drawing is not None
        return Answers(layout.arms, effects, null, findings, layout.schemes is not None, redrawn)

    def by_pooling(self, arms: Arms, blocks: Labels, clusters: Labels | None) -> Answers:
        """With the analysis of variance, which shows only afterwards what it can estimate."""
        inputs, options = self.inputs, self.options
        unused = {"weights=": inputs.weights, "neighbours=": inputs.neighbours}
        options.refuse_if_pooled(*(name for name, given in unused.items() if given is not None))
        if len(arms.labels.levels) < 2:
            raise ValueError("There is only one arm. Check that this is the right column.")
        every = Effects.of(arms, None, self.contrast, self.order)
        is_model = self.contrast is None and arms.factors is not None
        pooling = Pooling(arms, blocks, clusters, inputs, every, is_model, options)
        fits = [self._run(pooling.fit, case) for case in inputs.cases()]
        effects = pooling.estimable(fits, is_chosen=not isinstance(self.contrast, str | None))
        null = options.nulls(self.null, effects.names, effects.contrast)
        findings = [pooling.answer(fitted, effects, null, self._families) for fitted in fits]
        return Answers(arms, effects, null, findings)

    @property
    def _count(self) -> int:
        """Of the outcomes, subgroups and quantiles together."""
        subgroups = 1 if self.inputs.subgroups is None else len(self.inputs.subgroups.levels)
        return len(self.inputs.outcomes) * subgroups * max(len(self.quantiles), 1)

    @property
    def _families(self) -> int | None:
        return self._count if self.options.multiplicity == "max_t" else None

    def _run(self, stage: Callable[[Case], Result], case: Case, level: Any = None) -> Result:
        """Where there are several cases, an error says which it is of."""
        try:
            return stage(case)
        except ValueError as error:
            group = "" if case.subgroup is None else f" in subgroup {case.subgroup}"
            group += "" if level is None else f" at quantile {level:g}"
            which = f"For {case.outcome}{group}: " * (self._count > 1)
            raise ValueError(which + str(error)) from None
