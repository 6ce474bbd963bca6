"""What only whole tables can show: an input without rows, an arm without units, ids that match nothing."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.network.edges import GRAPHS
from bipartite_spark.network.frames import union
from bipartite_spark.network.inputs import Check
from bipartite_spark.network.windows import clip, sections
from bipartite_spark.settings import Settings
from bipartite_spark.settings.inputs import Rows

_MATCHES = {
    "outcome_unit": ("outcomes", "outcome units in `outcomes` are not in `population`"),
    "diversion_unit": ("diversion_units", "diversion units in `outcomes` are not in `assignment`"),
}


def take_census(
    tables: Mapping[str, DataFrame], rows: Mapping[str, DataFrame], arms: Sequence[str], settings: Settings
) -> list[Check]:
    """Refuse tables that leave nothing to estimate, and count unmatched ids, in one action. `arms` has control too."""
    given = sections(settings)
    present = {name: tables["edges"].where(F.col("graph") == graph) for name, graph in GRAPHS.items()}
    present["assignment"] = tables["diversion_units"]
    present["outcomes"] = tables["outcomes"]
    matched = []
    if settings.population is not None:
        present["population"], present["outcomes"] = tables["outcomes"], rows["outcomes"]
        matched.append("outcome_unit")
    if settings.assignment and settings.outcomes and settings.outcomes.diversion_unit:
        matched.append("diversion_unit")

    counts = [present[name].limit(1).select(*_labelled(name, F.lit("rows")), F.lit(1).alias("count")) for name in given]
    if arms:
        randomised = tables["diversion_units"].where(F.try_element_at("probabilities", F.col("arm")) < 1)
        counts.append(randomised.groupBy(*_labelled("arms", F.col("arm"))).count())
    for key in matched:
        known = tables[_MATCHES[key][0]].select(key, F.lit("known").alias("side"))
        sides = rows["outcomes"].select(key, F.lit("seen").alias("side")).unionByName(known)
        marks = sides.groupBy(key).agg(*(F.max(F.col("side") == side).alias(side) for side in ("seen", "known")))
        counts.append(marks.where("seen").groupBy(*_labelled(key, F.col("known").cast("string"))).count())
    found = {(row["subject"], row["label"]): row["count"] for row in union(counts).collect()}

    empty = [name for name in given if (name, "rows") not in found]
    faults = [_nothing_read(name, given[name], settings) for name in empty]
    if "assignment" not in empty and (absent := [arm for arm in arms if ("arms", arm) not in found]):
        remedy = "An experiment needs units in every arm: check `where`, `window`, `control` and `probability`."
        problem = f"no randomised diversion unit is in the arm {' or '.join(map(repr, absent))}"
        faults.append(Fault("assignment.treatment", problem, remedy))
    checks: list[Check] = []
    for key in matched if not empty else []:
        strays, what = found.get((key, "false"), 0), _MATCHES[key][1]
        if (key, "true") not in found:
            faults.append(Fault(f"outcomes.{key}", f"all {what}", "Check that both hold the same kind of id.", strays))
        message = f"{strays:,} {what}, and are left out of {'`direct`' if key == 'diversion_unit' else 'the analysis'}."
        checks.append({"check": "unmatched", "verdict": "info", "value": float(strays), "message": message})
    if faults:
        raise InputError(faults)
    return checks


def _labelled(subject: str, label: Column) -> list[Column]:
    return [F.lit(subject).alias("subject"), label.alias("label")]


def _nothing_read(name: str, section: Rows, settings: Settings) -> Fault:
    causes = []
    start, end = clip(section.window, settings.as_of)
    if section.time is not None and (start or end):
        causes.append(f"its times fall in the window from {start or 'any time'} until {end or 'any time'}")
    if section.where is not None:
        causes.append(f"some pass `where: {section.where}`")
    if getattr(section, "weight", None) is not None:
        causes.append("some weights are above 0")
    problem = "there are no edges" if name in GRAPHS else "there are no rows"
    return Fault(name, problem, f"Check that {', and that '.join(['the source has rows', *causes])}.")
