"""What the report calls things: the units of both sides, effects, estimators and checks."""

from __future__ import annotations

import re
from functools import cached_property

from bipartite_spark.report import formatting
from bipartite_spark.report.formatting import MISSING, plain
from bipartite_spark.report.tables import Row, Subject, Tables

ESTIMATORS = {
    "erl": "reweights by the known chances of treatment, and needs no model of exposure",
    "naive": "the slope on exposure with nothing held fixed: the biased baseline",
    "tsls": "a straight line, with predicted exposure held fixed",
    "model": "a quadratic outcome model",
    "gam": "a spline outcome model",
    "ipw": "weights from a linear model of exposure",
    "ipw_boost": "weights from a boosted model of exposure",
    "dd_tsls": "weights and a straight-line outcome model",
    "dd_gam": "weights and a spline outcome model",
    "exact_model": "an outcome model on the exact chance of each exposure",
    "exact_ipw": "weights from the exact chance of each exposure",
    "exact_dd": "exact weights and an outcome model",
    "direct": "the usual A/B test between diversion units, which counts what they take from each other as gain",
}

CHECKS = {
    "sample_ratio": "The arms are not the size they should be",
    "placebo": "An effect shows before the test began",
    "outcome_is_graph": "The graph fixes the metric",
    "graph_changed": "Treatment changed the graph",
    "effective_units": "Few units carry the estimate",
    "dominant_unit": "One unit dominates",
    "outsized_unit": "An id holds too much of a metric",
    "unmatched": "Many ids are in one input and not in another",
    "id_spelling": "Ids are written differently in two inputs",
    "empty_window": "Part of a window has no rows",
    "late_entry": "Units entered the test while it was being measured",
    "dropped_units": "Units without a value were dropped",
    "guardrail_scale": "A guardrail may lack its percent sign",
    "undeclared_clusters": "Units seem to have been treated in groups",
    "curvature": "The response bends",
    "overlap": "The weights rest on few units",
    "balance": "The weights leave an imbalance",
    "binary_metric": "A yes-or-no metric is understated",
    "segments_from_events": "The segments may be biased",
    "edges_without_rank": "Most reviews are of unranked products",
    "edges_without_price": "Most reviews are of products without a price",
    "edges_without_metadata": "Most reviews are of products without metadata",
    "no_also_viewed": "The confounder is missing",
}
"""What it means when a check fires."""

_SELF_EVIDENT = ("buyer", "seller", "user", "customer", "product", "item", "store", "shop", "listing", "host", "guest")
_RAW_EXPOSURE = ("erl", "exact_model", "exact_ipw", "exact_dd")


def noun(column: str | None, otherwise: str) -> str:
    """`buyer_id` holds buyers. A column whose name says nothing so plainly gets the general term."""
    named = re.fullmatch(r"([A-Za-z][a-z]{2,19})(?:_id|_ID|Id|ID)", column or "")
    word = named[1].lower() if named else column if column in _SELF_EVIDENT else None
    return word if word and not word.endswith("s") else otherwise


def plural(word: str) -> str:
    if re.search("[^aeiou]y$", word):
        return word[:-1] + "ies"
    return word + ("es" if word.endswith(("x", "ch", "sh")) else "s")


def name_of(subject: Subject) -> str:
    metric, arm = subject
    return plain(metric, 120) + ("" if arm is None else f", arm {plain(arm, 60)}")


def left_out(shown: int, total: int, what: str, where: str) -> str:
    """A sentence to add to a caption, if anything is left out."""
    return f" Shown: {shown:,} of {total:,} {what}. The rest are in {where}." if total > shown else ""


class Words:
    """The terms of one analysis."""

    def __init__(self, tables: Tables) -> None:
        self._tables, settings = tables, tables.settings
        if settings["amazon"]:
            self.outcome_unit, self.diversion_unit = "reviewer", "product"
        else:
            assignment = settings["assignment"] or {}
            self.outcome_unit = noun(settings["outcomes"]["outcome_unit"], "outcome unit")
            self.diversion_unit = noun(assignment.get("diversion_unit"), "diversion unit")
        self.diversion_units = plural(self.diversion_unit)
        self.row = self.outcome_unit + "-period" * bool(tables.layout.periods)
        """What one row of the `units` table is."""
        self.rows = plural(self.row)
        self.randomised_unit = "cluster" if (settings["assignment"] or {}).get("cluster") else self.diversion_unit
        self.randomised_units = plural(self.randomised_unit)
        self.interval = f"{formatting.level(settings['inference']['level'])} interval"

    def is_per_stratum(self, estimator: str | None) -> bool:
        return bool(self._tables.layout.strata) and estimator not in _RAW_EXPOSURE

    def step(self, estimator: str | None) -> str:
        """What a marginal effect is the effect of."""
        return "stratum of exposure" if self.is_per_stratum(estimator) else "unit of exposure"

    def scale(self, row: Row) -> str:
        """The scale of an estimate, in a few words."""
        if row.effect == "relative":
            return "lift"
        if row.effect == "marginal":
            return f"change per {self.step(row.estimator)}"
        return "change in the ratio" if row.metric in self._tables.layout.ratios else f"change per {self.row}"

    @cached_property
    def exposure(self) -> str:
        """What exposure is, as a sentence."""
        settings, layout = self._tables.settings, self._tables.layout
        if settings["amazon"]:
            text = "A reviewer's strength is their number of reviews. Exposure is the sum of 1 / sales rank over those."
        elif not layout.has_graph:
            text = f"Exposure is the column {settings['outcomes']['exposure']}."
        elif layout.is_experiment:
            amount = "share" if settings["edges"]["normalize"] else "weight"
            text = f"The exposure of each {self.row} is the {amount} of its edges to treated {self.diversion_units}."
        else:
            text = f"The exposure of each {self.row} adds up the treatments of its {self.diversion_units}, by weight."
        if layout.strata:
            text += f" It is cut into at most {layout.strata} strata of about equal size, from lowest to highest."
        return text

    def adjuster(self, name: str) -> str:
        if not self._tables.settings["amazon"]:
            return "strength (the total weight of a unit's edges)" if name == "strength" else name
        return {"strength": "the number of reviews", "also_viewed": "the number of also-viewed items"}.get(name, name)

    def definition(self, metric: str) -> dict[str, object]:
        """How a metric aggregates events. Empty for a ready column."""
        metrics = (self._tables.settings["outcomes"] or {}).get("metrics")
        return metrics[metric] if isinstance(metrics, dict) else {}


def shown(row: Row, times: float = 1.0) -> tuple[str, str]:
    """An estimate and its interval."""
    if row.status == "not_estimable":
        return MISSING, MISSING
    estimate, low, high = formatting.estimate_and_ends(
        row.estimate * times, row.ci_low * times, row.ci_high * times, relative=row.effect == "relative"
    )
    return estimate, f"{low} to {high}" if row.status == "ok" else "unbounded"


def in_one(row: Row | None, times: float = 1.0) -> str:
    """An estimate with its interval in brackets."""
    return MISSING if row is None or row.status == "not_estimable" else "{} ({})".format(*shown(row, times))
