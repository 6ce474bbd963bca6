"""The outcome models of the eight estimators, as columns for least squares.

A `Basis` is a list of terms, each of which builds its columns of the design matrix for a batch of units. `estimates`
picks a basis for each estimator with `outcome_basis`, and `outcome_models` fits it.

Published forms follow Doudchenko et al., sections 4.1 and 4.2. docs/methods.md says why the corrected ones differ.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from bipartite_spark.estimators import Form
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.gps.scores import ExposureModel, Scores, inputs
from bipartite_spark.stats.numerics.arrays import Array, Tall, side_by_side
from bipartite_spark.stats.numerics.splines import Spline, linear_penalty

Columns = Callable[[Scores, Array], Any]
"""From a batch and exposures to columns. Given one exposure for all, columns that are equal for all have one row.

They are an `Array`, or `Tall` if they do not depend on exposure.
"""


@dataclass(frozen=True)
class Term:
    """Neighbouring columns of a design matrix that belong together, such as one spline."""

    width: int
    """The number of columns."""
    columns: Columns
    depends_on_exposure: bool = False
    slopes: Columns | None = None
    """The derivative of the columns in exposure, if the term counts towards the marginal effect."""
    penalty: Array | None = None
    """The matrix S of a penalty β'Sβ on the term's coefficients."""
    is_tuned: bool = False
    """Whether the data choose a multiple of the penalty. A basis has two such terms, exposure's last, or none."""
    multiple: float | None = None
    """The multiple that was chosen, and that `penalty` now includes."""
    is_shrunk: bool = False
    """Whether the coefficient of this one column is shrunk towards zero, as far as the data allow."""
    of_exposure: Callable[[Array], Array] | None = None
    """The columns as a function of exposure alone, times any `of_unit`. A whole curve is then one product."""
    of_unit: Callable[[Scores], Array] | None = None

    @classmethod
    def moving(
        cls,
        width: int,
        of_exposure: Callable[[Array], Array],
        slopes: Callable[[Array], Array] | None = None,
        of_unit: Callable[[Scores], Array] | None = None,
        penalty: Array | None = None,
    ) -> Term:
        """A term that is a function of exposure, with these slopes, times a value of each unit."""

        def scaled(function: Callable[[Array], Array]) -> Columns:
            return lambda scores, dose: function(dose) * of_unit(scores)[:, None] if of_unit else function(dose)

        sloped = slopes and scaled(slopes)
        return cls(width, scaled(of_exposure), True, sloped, penalty, of_exposure=of_exposure, of_unit=of_unit)


@dataclass(frozen=True)
class Basis:
    """The terms of an outcome model, in the order of their columns. The fit adds the intercept.

    Columns that are redundant give way to earlier ones, so the adjusters come before exposure.
    """

    terms: tuple[Term, ...]

    @property
    def width(self) -> int:
        """The number of columns."""
        return sum(term.width for term in self.terms)

    @cached_property
    def placed(self) -> list[tuple[Term, slice]]:
        """Each term, with the slice of the design matrix that it fills."""
        ends = np.cumsum([term.width for term in self.terms])
        return [(term, slice(end - term.width, end)) for term, end in zip(self.terms, ends, strict=True)]

    @property
    def exposure_column(self) -> int:
        """The position of the first column that depends on exposure."""
        return next(place.start for term, place in self.placed if term.depends_on_exposure)

    def smoothed(self, multiples: Sequence[float]) -> Basis:
        """This basis with the penalties of its tuned terms multiplied, in order."""
        terms = list(self.terms)
        tuned = [(place, term) for place, term in enumerate(terms) if term.is_tuned]
        for (place, term), multiple in zip(tuned, multiples, strict=True):
            assert term.penalty is not None
            terms[place] = replace(term, penalty=multiple * term.penalty, is_tuned=False, multiple=multiple)
        return Basis(tuple(terms))

    def penalty(self, further_columns: int) -> Array:
        """The block-diagonal penalty of all the terms, padded with zeros for `further_columns` after them."""
        blocks = [np.zeros((term.width,) * 2) if term.penalty is None else term.penalty for term in self.terms]
        return block_diag(*blocks, np.zeros((further_columns,) * 2))

    def observed(self, scores: Scores, *further: Tall) -> Tall:
        """The design matrix at each unit's own exposure, followed by any `further` columns."""
        return side_by_side(*(term.columns(scores, scores.units.dose) for term in self.terms), *further)


def spline_inputs(scores: Scores, dose: Array, form: Form) -> dict[str, Array]:
    """The variables that a GAM has a spline of.

    Args:
        scores: A batch of units under its exposure model.
        dose: Each unit's exposure, observed or counterfactual.
        form: `corrected` or `published`.

    Returns:
        Each variable's value for each unit, under the name that `ExposureModel.ranges` has for it.
    """
    if form == "corrected":
        return {"exposure": dose, "predicted": scores.predicted}
    score = scores.density(dose)
    return {"score": score, "exposure²": dose**2, "score²": score**2, "exposure·score": dose * score}


def outcome_basis(outcome_model: str, form: Form, model: ExposureModel, layout: Layout) -> Basis:
    """Build the terms of one estimator's outcome model.

    Args:
        outcome_model: `unadjusted` (exposure alone), `marginal` (for a weighted fit), `control` (with predicted
            exposure as a control), `quadratic`, or else the additive model.
        form: `corrected` or `published`.
        model: The fitted exposure model, which gives the adjusters and the ends of the splines.
        layout: The dataset's layout, for its periods.

    Returns:
        The basis, without the metrics' earlier values.
    """
    periods = Term(max(len(layout.periods) - 1, 0), lambda scores, _: scores.units.period_indicators)
    if outcome_model == "unadjusted":
        return Basis((periods, _exposure()))
    terms = _corrected(outcome_model, model) if form == "corrected" else _published(outcome_model, model)
    if outcome_model == "marginal" or (form == "published" and outcome_model != "control"):
        terms.insert(0, periods)
    return Basis(tuple(terms))


def level_basis(slope_basis: Basis, grid: list[float]) -> Basis:
    """The Hájek form of a weighted estimator's curve: the weighted mean at each level, in place of one slope.

    A unit between two levels counts towards both, the nearer one more. Units beyond the grid count towards none.

    Args:
        slope_basis: The basis that gives the estimator's slope. Its adjusters are carried over.
        grid: The levels of exposure, in rising order.

    Returns:
        A basis with a column for each level but the first, one for units below the grid and one for those above.
    """

    def levels(dose: Array) -> Array:
        margin = 1e-9 * (grid[-1] - grid[0])
        below, above = dose < grid[0] - margin, dose > grid[-1] + margin
        place = np.where(below | above, 0.0, np.interp(dose, grid, np.arange(len(grid))))
        shares = np.maximum(1 - np.abs(place - np.arange(1, len(grid))[:, None]), 0)
        return side_by_side(shares.T, below, above)

    fixed = (term for term in slope_basis.terms if not term.depends_on_exposure)
    return Basis((*fixed, Term.moving(len(grid) + 1, levels)))


def _single(values: Callable[[Scores, Array], Array]) -> Columns:
    return lambda scores, dose: values(scores, dose)[:, None]


def _exposure(penalty: Array | None = None) -> Term:
    return Term.moving(1, lambda dose: dose[:, None], lambda _: np.ones((1, 1)), penalty=penalty)


_PREDICTED = Term(1, _single(lambda scores, _: scores.predicted))


def _corrected(outcome_model: str, model: ExposureModel) -> list[Term]:
    if outcome_model == "marginal":
        return [_PREDICTED, _exposure()]
    adjusters = Term(len(model.columns), lambda scores, _: inputs(scores.units, model.by_period)[:, model.columns])
    terms = [adjusters, _PREDICTED]
    if outcome_model == "control":
        return [*terms, _exposure()]

    def predicted(scores: Scores) -> Array:
        return scores.standard(scores.predicted)

    def standard(dose: Array) -> Array:
        return (dose[:, None] - model.dose_mean) / model.dose_spread

    per_dose = 1 / model.dose_spread
    interaction = Term.moving(1, standard, lambda _: np.full((1, 1), per_dose), predicted)
    if outcome_model == "quadratic":
        square = Term.moving(1, lambda dose: standard(dose) ** 2, lambda dose: 2 * per_dose * standard(dose))
        return [*terms, Term(1, _single(lambda scores, _: predicted(scores) ** 2)), _exposure(), interaction, square]
    of_dose, of_predicted = (Spline.between(*model.ranges[name]) for name in ("exposure", "predicted"))
    return [
        *terms,
        Term(
            of_predicted.width,
            lambda scores, _: of_predicted.columns(scores.predicted),
            penalty=of_predicted.penalty,
            is_tuned=True,
        ),
        _exposure(),
        replace(interaction, is_shrunk=True),
        replace(Term.moving(of_dose.width, of_dose.columns, of_dose.slopes, penalty=of_dose.penalty), is_tuned=True),
    ]


def _published(outcome_model: str, model: ExposureModel) -> list[Term]:
    """The marginal effect is the coefficient of exposure alone, so no other term has slopes."""
    if outcome_model == "marginal":
        return [_exposure()]
    if outcome_model == "control":
        return [_PREDICTED, _exposure()]

    def smoothed(scores: Scores, dose: Array) -> dict[str, Array]:
        return spline_inputs(scores, np.broadcast_to(dose, len(scores.units)), "published")

    straight = Term(
        4, lambda scores, dose: np.column_stack(list(smoothed(scores, dose).values())), depends_on_exposure=True
    )
    if outcome_model == "quadratic":
        return [_exposure(), straight]

    splines = {name: Spline.between(*ends) for name, ends in model.ranges.items()}
    penalty = block_diag(*(spline.penalty for spline in splines.values()))

    def spline_columns(scores: Scores, dose: Array) -> Array:
        return np.hstack([splines[name].columns(x) for name, x in smoothed(scores, dose).items()])

    # pygam penalises a linear term too, and that penalty is all that tells θ1 from the spline of exposure².
    return [
        _exposure(linear_penalty()),
        straight,
        Term(len(penalty), spline_columns, depends_on_exposure=True, penalty=penalty),
    ]
