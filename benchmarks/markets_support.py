"""What real_log.py and markets.py share: setting units aside without an engine, and the table of results."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from bipartite_spark.settings.analysis import Inference
from bipartite_spark.stats.checks.graph import DOMINANT_SHARE
from bipartite_spark.stats.engine.from_arrays import experiment
from bipartite_spark.stats.engine.layout import SetAside
from bipartite_spark.stats.engine.scanning import InMemory
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import ResultRows


def erl_alone(estimand: Any, checks: bool) -> Options:
    return Options(("erl",), inference=Inference.model_validate({"replicates": 0}), estimand=estimand, checks=checks)


def aside(graph: Any, probability: float, **arrays: Any) -> InMemory:
    """`from_arrays.experiment`, after what the `units` stage does under `dominant_units: set_aside`."""
    unit = arrays.get("unit", np.arange(graph.shape[0]))
    cluster = np.arange(graph.shape[1]) if arrays.get("clusters") is None else arrays["clusters"]
    shares = {
        "outcome": np.bincount(unit, graph @ np.ones(graph.shape[1])) / graph.sum(),
        "diversion": np.bincount(cluster, np.ones(graph.shape[0]) @ graph) / graph.sum(),
    }
    dominant = {side: np.flatnonzero(own > DOMINANT_SHARE) for side, own in shares.items()}
    rows, columns = ~np.isin(unit, dominant["outcome"]), ~np.isin(cluster, dominant["diversion"])
    covariates = {f"weight on {each}": graph @ (cluster == each) for each in dominant["diversion"]}
    data = experiment(graph, probability=probability * columns, covariates=covariates, **arrays)
    changes = {
        "rows": int(rows.sum()),
        "outcome_units": data.layout.outcome_units and len(np.unique(unit[rows])),
        "set_aside": tuple(
            SetAside(side=side, unit=str(each), share=shares[side][each]) for side in shares for each in dominant[side]
        ),
        "set_aside_share": 1 - rows @ graph @ columns / graph.sum(),
    }
    units = data.units.take(np.flatnonzero(rows))
    units.layout = data.layout.model_copy(update=changes)
    return InMemory(units, data.diversion_units)


def relative_effects(
    draws: list[ResultRows], metric: str, arm: str | None = None, effect: str = "relative"
) -> pd.DataFrame:
    """`erl`'s row for one effect on all units, from each draw."""
    wanted = {"estimator": "erl", "metric": metric, "arm": arm, "effect": effect, "segment": None}
    rows = [row for draw in draws for row in draw.estimates if wanted.items() <= row.items()]
    return pd.DataFrame(rows, columns=["estimate", "ci_low", "ci_high"], dtype=float)


def coverage(rows: pd.DataFrame, truth: float | np.ndarray) -> float:
    """A draw without an interval counts as a miss."""
    return float(((rows.ci_low <= truth) & (truth <= rows.ci_high)).mean())


def summary(rows: pd.DataFrame, truth: float | np.ndarray, draws: list[ResultRows]) -> dict[str, str]:
    """One line of a table, for a relative effect. A draw without an interval counts as infinitely wide."""
    fired = Counter(
        name for draw in draws for name in {row["check"] for row in draw.checks if row["verdict"] in ("warn", "fail")}
    )
    return {
        "truth": f"{np.mean(truth):+.1%}",
        "median": f"{rows.estimate.median():+.1%}",
        "bounded": f"{rows.ci_low.notna().mean():.1%}",
        "coverage": f"{coverage(rows, truth):.1%}",
        "median width": f"{100 * (rows.ci_high - rows.ci_low).fillna(np.inf).median():.1f}",
        "excludes zero": f"{((rows.ci_low > 0) | (rows.ci_high < 0)).mean():.1%}",
        "fires": ", ".join(f"`{name}` {count / len(draws):.1%}" for name, count in sorted(fired.items())),
    }


def show(row: dict[str, str], is_first: bool) -> None:
    """Print a row of a Markdown table as soon as it is known."""
    if is_first:
        print(f"\n| {' | '.join(row)} |\n|{'---|' * len(row)}")
    print(f"| {' | '.join(row.values())} |", flush=True)
