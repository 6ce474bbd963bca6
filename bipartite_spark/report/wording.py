"""What the report calls things: the units of both sides, the scales of effects, and estimates as text.

The sections, the figures and the terminal take their terms from here, so that they agree. The descriptions of
estimators and the titles of checks are in their own tables.
"""

from __future__ import annotations

import re
from functools import cached_property

import pandas as pd

from bipartite_spark.estimators import ESTIMATORS
from bipartite_spark.metrics import kind_of
from bipartite_spark.report import formatting
from bipartite_spark.report.formatting import MISSING, plain
from bipartite_spark.report.tables import Row, Subject, Tables, distinct_estimators

SCOPE_CHECKS = ("markets", "set_aside", "entry", "support")
"""As `info`, these checks say what the effects assume. The first screen and the terminal repeat them."""
DIRECT_CAVEAT = (
    "That is not the effect of a launch: it counts as a gain whatever treated units took from their rivals, which "
    "may be all of it."
)
_SELF_EVIDENT = ("buyer", "seller", "user", "customer", "product", "item", "store", "shop", "listing", "host", "guest")


def noun(column: str | None, otherwise: str) -> str:
    """Name a unit after its id column: `buyer_id` gives "buyer". A column that is less plain gives `otherwise`."""
    named = re.fullmatch(r"([A-Za-z][a-z]{2,19})(?:_id|_ID|Id|ID)", column or "")
    word = named[1].lower() if named else column if column in _SELF_EVIDENT else None
    return word if word and not word.endswith("s") else otherwise


def plural(word: str) -> str:
    """The regular English plural of a noun."""
    if re.search("[^aeiou]y$", word):
        return word[:-1] + "ies"
    return word + ("es" if word.endswith(("x", "ch", "sh")) else "s")


def name_of(subject: Subject) -> str:
    """A metric's name, followed by its arm if there are several."""
    metric, arm = subject
    return plain(metric, 120) + ("" if arm is None else f", arm {plain(arm, 60)}")


def left_out(shown: int, total: int, what: str, where: str) -> str:
    """Say how much a caption's table or figure leaves out.

    Args:
        shown: How many things it shows.
        total: How many there are.
        what: The things, in the plural.
        where: Where a reader finds the rest.

    Returns:
        A sentence with a space before it, or "" if all are shown.
    """
    return f" Shown: {shown:,} of {total:,} {what}. The rest are in {where}." if total > shown else ""


def is_relative(effect: str) -> bool:
    """Whether an effect is a share of the untreated mean, and so is written as a percentage."""
    return effect.startswith("relative")


def days_between(start: object, until: object) -> float:
    """The days from one date or time to another. Either may be ISO text, and is in UTC unless it says otherwise."""
    return (_moment(until) - _moment(start)) / pd.Timedelta(days=1)


def _moment(value: object) -> pd.Timestamp:
    return pd.to_datetime(value, utc=True)


def estimator_label(name: str) -> str:
    """An estimator's name for a legend or a table, with a warning if it is the biased baseline."""
    return f"{name} (biased)" if ESTIMATORS[name].is_baseline else name


def duplicate_notes(estimates: pd.DataFrame) -> list[str]:
    """A sentence for each estimator that was run but is not shown, since another gives the same numbers."""
    distinct = distinct_estimators(estimates)
    stands_for = {ESTIMATORS[name].same_as or name: name for name in distinct}
    return [
        f"`{name}` is not shown: it gives the same numbers as `{stands_for[ESTIMATORS[name].same_as or name]}`."
        for name in dict.fromkeys(estimates.estimator)
        if name not in distinct
    ]


class Words:
    """The terms of one analysis, such as "buyer" and "seller" where its id columns say so.

    Attributes:
        outcome_unit: What is measured.
        diversion_unit: What is treated. `diversion_units` is its plural.
        randomised_unit: What was assigned to an arm: the diversion unit, or "cluster". `randomised_units` is its
            plural.
        rows: The plural of `row`.
        interval: Such as "95% interval".
    """

    def __init__(self, tables: Tables) -> None:
        self._tables, settings = tables, tables.settings
        if settings["amazon"]:
            self.outcome_unit, self.diversion_unit = "reviewer", "product"
        else:
            assignment = settings["assignment"] or {}
            self.outcome_unit = noun(tables.outcome_blocks[0]["outcome_unit"], "outcome unit")
            self.diversion_unit = noun(assignment.get("diversion_unit"), "diversion unit")
        self.diversion_units = plural(self.diversion_unit)
        self.row = f"{self.outcome_unit}-period" if tables.layout.periods else self.outcome_unit
        """What one row of the `units` table is."""
        self.rows = plural(self.row)
        self.randomised_unit = "cluster" if (settings["assignment"] or {}).get("cluster") else self.diversion_unit
        self.randomised_units = plural(self.randomised_unit)
        self.interval = f"{formatting.level(settings['inference']['level'])} interval"

    def in_own_terms(self, message: str) -> str:
        """A check's message, with the units of both sides called as this analysis calls them."""
        for term, name in (("outcome unit", self.outcome_unit), ("diversion unit", self.randomised_unit)):
            article = "an" if name[0] in "aeio" else "a"
            message = re.sub(rf"\ban? {term}\b", f"{article} {name}", message.replace(f"{term}s", plural(name)))
            message = message.replace(term, name)
        return message

    def is_per_stratum(self, estimator: str | None) -> bool:
        """Whether an estimator works on strata of exposure. None stands for any that follows the settings."""
        return bool(self._tables.layout.strata) and not (estimator and ESTIMATORS[estimator].raw_exposure)

    def step(self, estimator: str | None = None) -> str:
        """What an estimator's marginal effect is the effect of. None stands for any that follows the settings."""
        return "stratum of exposure" if self.is_per_stratum(estimator) else "unit of exposure"

    def scale(self, row: Row) -> str:
        """The scale of an estimate, in a few words."""
        if is_relative(row.effect):
            return "lift"
        if row.effect == "marginal":
            return f"change per {self.step(row.estimator)}"
        change = self.in_unit(row.metric, "change in").removesuffix(" in")
        return "change in the ratio" if row.metric in self._tables.layout.ratios else f"{change} per {self.row}"

    @cached_property
    def exposure(self) -> str:
        """What exposure is, as a sentence."""
        settings, layout = self._tables.settings, self._tables.layout
        if settings["amazon"]:
            text = "A reviewer's strength is their number of reviews. Exposure is the sum of 1 / sales rank over those."
        elif not layout.has_graph:
            text = f"Exposure is the column {self._tables.outcome_blocks[0]['exposure']}."
        elif layout.is_experiment:
            amount = "share" if settings["edges"]["normalize"] else "weight"
            row = f"{self.row} in each market" if layout.markets else self.row
            text = f"The exposure of each {row} is the {amount} of its edges to treated {self.diversion_units}."
        else:
            text = f"The exposure of each {self.row} adds up the treatments of its {self.diversion_units}, by weight."
        if layout.strata:
            text += f" It is cut into at most {layout.strata} strata of about equal size, from lowest to highest."
        return text

    def adjuster(self, name: str) -> str:
        """An adjuster's name for a sentence, explained if it is one that the package made."""
        if not self._tables.settings["amazon"]:
            return "strength (the total weight of a unit's edges)" if name == "strength" else name
        return {"strength": "the number of reviews", "also_viewed": "the number of also-viewed items"}.get(name, name)

    def definition(self, metric: str) -> dict[str, object]:
        """How a metric aggregates events. Empty for a ready column."""
        defined = (block["metrics"] for block in self._tables.outcome_blocks if isinstance(block["metrics"], dict))
        return next((metrics[metric] for metrics in defined if metric in metrics), {})

    def in_unit(self, metric: str, amount: str) -> str:
        """An amount of a metric, followed by the metric's `unit` if it has one."""
        unit = self.definition(metric).get("unit")
        return f"{amount} {plain(unit, 20)}" if unit else amount

    @cached_property
    def timeline_step(self) -> str:
        """What `outcomes.timeline` is: "day" or "week"."""
        return next(block["timeline"] for block in self._tables.outcome_blocks if block.get("timeline"))

    @cached_property
    def dates(self) -> str:
        """The days that the metrics cover, such as "3 Mar to 30 Mar 2025 (28 days)". Empty if no window says so."""
        windows = [block["window"] for block in self._tables.outcome_blocks if block["window"]]
        as_of = self._tables.settings["as_of"]
        starts = [_moment(start) for start, _ in windows if start]
        if not starts:
            return ""
        first = min(starts)
        if not (as_of or all(end for _, end in windows)):
            return f"from {first.day} {first:%b %Y}"
        until = max(min(_moment(end) for end in (end, as_of) if end) for _, end in windows)
        days, last = days_between(first, until), until - pd.Timedelta(seconds=1)
        start = f"{first.day} {first:%b}" + ("" if first.year == last.year else f" {first.year}")
        zone = "" if first == first.normalize() else " in UTC"
        return f"{start} to {last.day} {last:%b %Y}{zone} ({days:.3g} day{'' if days == 1 else 's'})"

    def is_share(self, metric: str) -> bool:
        """Whether a metric is 0 or 1 for each unit, so that its effects read as percentage points."""
        kind = kind_of(self.definition(metric))
        return kind is not None and kind.is_share


def shown(row: Row, times: float = 1.0) -> tuple[str, str]:
    """Write a row of `estimates` as two texts: its estimate and its interval, both multiplied by `times`.

    An estimate whose interval has no bound may be anywhere, and is not shown.
    """
    if row.status != "ok":
        return MISSING, "unbounded" if row.status == "unbounded" else MISSING
    estimate, low, high = formatting.estimate_and_ends(
        row.estimate * times, row.ci_low * times, row.ci_high * times, relative=is_relative(row.effect)
    )
    return estimate, f"{low} to {high}"


def in_one(row: Row | None, times: float = 1.0) -> str:
    """Write a row of `estimates` as one text, with its interval in brackets, both multiplied by `times`."""
    return MISSING if row is None or row.status == "not_estimable" else "{} ({})".format(*shown(row, times))
