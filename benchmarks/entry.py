"""Bias and coverage of `erl` with `assignment.since`, on a marketplace whose sellers are treated at different times.

    python benchmarks/entry.py [--draws 300] [--only REGEX] [--every-estimate]

It runs the product's own mathematics without Spark. tests/pipeline/test_entry_runs.py holds that equal to a whole run.
"""

import argparse
import re
import time
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from designs import KEYS, first_lift, score, show
from designs_cases import BY_COUNTRY, LARGE_LIFT, LARGER, MARKET, NO_LIFT, Truth, truths

from bipartite_spark.simulate.worlds.entry import EntryTrial
from bipartite_spark.simulate.worlds.marketplace import COUNTRIES, Marketplace, Treatment
from bipartite_spark.simulate.worlds.trial import DAYS
from bipartite_spark.stats.analysis import analyse
from bipartite_spark.stats.options import Options

RAMP = {0: 0.1, 14: 0.5}
MARKETS = 4
SURVEY_WEIGHTS = np.array([3.0, 1.0, 0.5])
"""Of the buyers of each country."""


@dataclass(frozen=True)
class Case:
    name: str
    design: dict[str, Any]
    """Arguments of `EntryTrial.draw`."""
    treatment: Treatment = LARGE_LIFT
    market: Marketplace = MARKET
    fixed_graph: bool = False
    changes: Callable[[EntryTrial, np.random.Generator], dict[str, Any]] = lambda trial, random: {}
    """Arguments of `EntryTrial.dataset`."""
    truth: Truth | None = None
    options: dict[str, Any] = field(default_factory=dict)
    with_final: bool = False
    """Whether to analyse the final assignment alone too."""
    response: dict[str, Any] | None = None
    """Changes to `design` that say when sellers really respond, against the method's assumptions."""


def days_of_entry(units: int) -> np.ndarray:
    return np.random.default_rng(1).permutation(units) % DAYS


def to_the_last_hour(sellers: int) -> np.ndarray:
    """Evenly over the four weeks: by the day, and on the last day by the hour."""
    days = np.random.default_rng(1).permutation(sellers) * DAYS / sellers
    return np.where(days < DAYS - 1, np.floor(days), np.floor(days * 24) / 24)


def largest_first(market: Marketplace) -> np.ndarray:
    sizes = np.asarray(market.expected_orders(DAYS).sum(axis=0)).ravel()
    return np.argsort(np.argsort(-sizes)) * DAYS // len(sizes)


def in_markets(trial: EntryTrial, random: np.random.Generator) -> dict[str, Any]:
    """Each of the marketplace's buyers stands for a buyer within one market."""
    unit, market = np.divmod(np.arange(trial.final.market.shape[0]), MARKETS)
    return {"unit": unit, "market": market}


def per_buyer(truth: Truth) -> Truth:
    return {key: value * (MARKETS if key[3] == "launch" and key[0] != "aov" else 1) for key, value in truth.items()}


def with_earlier_windows(trial: EntryTrial, random: np.random.Generator) -> dict[str, Any]:
    windows = [trial.final.market.orders_before(DAYS, random).by_buyer(), trial.final.before.by_buyer()]
    return {"earlier_windows": {name: np.column_stack([own[name] for own in windows]) for name in windows[0]}}


def weighted_truth() -> Truth:
    shares = SURVEY_WEIGHTS * np.bincount(MARKET.country)
    by_country = [MARKET.truth(BY_COUNTRY, DAYS, country) for country in COUNTRIES]
    return {
        (metric, None, None, "launch"): np.average([own[metric, "launch"] for own in by_country], weights=shares)
        for metric in ("gmv", "orders")
    }


def only(truth: Truth, effect: str) -> Truth:
    return {key: value for key, value in truth.items() if key[3] == effect}


LARGEST = np.arange(MARKET.shape[1]) == np.argmax(MARKET.expected_orders(DAYS).sum(axis=0))


def without_the_largest(trial: EntryTrial, random: np.random.Generator) -> dict[str, Any]:
    """What `dominant_units: set_aside` makes of the largest seller."""
    orders = trial.final.during
    treated = (orders.day >= trial.treated_from[orders.seller]) & ~LARGEST[orders.seller]
    return {
        "probability": trial.final.probability * ~LARGEST,
        "covariates": {"largest": trial.final.before.graph() @ LARGEST},
        "entry": replace(trial.entry(), realized_exposure=np.bincount(orders.buyer, treated, orders.shape[0])),
    }


def cases() -> list[Case]:
    staggered, ramp = {"entered": days_of_entry(MARKET.shape[1])}, {"stages": RAMP}
    found = [
        Case(f"{name}, {graph}{ending}", design, treatment, fixed_graph=graph == "fixed graph", with_final=not ending)
        for ending, treatment in {"": LARGE_LIFT, ", A/A": NO_LIFT}.items()
        for name, design in {"entry over four weeks": staggered, "ramp from 10% to 50%": ramp}.items()
        for graph in ("fixed graph", "`realized_edges`")
    ]
    both, lifts = staggered | ramp, truths(MARKET, [LARGE_LIFT])
    is_early = staggered["entered"] < DAYS / 2
    by_category = {"entered": days_of_entry(LARGER.category.max() + 1)[LARGER.category], "clustered": True}
    return [
        *found,
        Case("entry up to the last hour", {"entered": to_the_last_hour(MARKET.shape[1])}),
        Case("the largest sellers enter first", {"entered": largest_first(MARKET)}),
        Case("ramp of 1%, 5%, 20% and 50%", {"stages": {0: 0.01, 7: 0.05, 14: 0.2, 21: 0.5}}),
        Case("entry during a ramp", both),
        Case("… in clusters", by_category | ramp, market=LARGER),
        Case(
            "… by segments of buyers",
            both,
            BY_COUNTRY,
            changes=lambda trial, random: {"with_segments": True},
            truth=truths(MARKET, [BY_COUNTRY], COUNTRIES),
        ),
        Case("… in markets", both, changes=in_markets, truth=per_buyer(lifts)),
        Case(
            "… with `outcomes.weight`",
            both,
            BY_COUNTRY,
            changes=lambda trial, random: {"weight": SURVEY_WEIGHTS[MARKET.country]},
            truth=weighted_truth(),
        ),
        Case("… with `before` as a list", both, changes=with_earlier_windows),
        Case("… with `estimand: typical`", both, truth=only(lifts, "relative"), options={"estimand": "typical"}),
        Case(
            "… with the largest seller set aside",
            both,
            changes=without_the_largest,
            truth=only(truths(replace(MARKET, in_test=~LARGEST), [LARGE_LIFT]), "launch"),
        ),
        Case("limit: a ramp's effect starts three days late", ramp, response={"stages": {3: 0.1, 17: 0.5}}),
        Case(
            "limit: the later half of the entrants do not respond",
            staggered,
            truth=truths(replace(MARKET, in_test=is_early), [LARGE_LIFT]),
            response={"entered": np.where(is_early, staggered["entered"], DAYS)},
        ),
    ]


def simulate(case: Case, draws: int) -> pd.DataFrame:
    """Every draw's estimates with their truth. The estimator `final` is `erl` on the final assignment alone."""
    treatment, graphs = case.treatment, {}
    if case.fixed_graph:
        treatment = replace(treatment, attention=0.0)
        graphs = {"graph": case.market.expected_orders(DAYS), "realized": None}
    truth, options = case.truth or truths(case.market, [treatment]), Options(("erl",), checks=False, **case.options)
    estimates = []
    for draw in range(draws):
        seed = [zlib.crc32(case.name.encode()), draw]
        random = np.random.default_rng(seed)
        trial = EntryTrial.draw(case.market, treatment, random, **case.design)
        if case.response:
            # The same seed gives each seller the same luck.
            felt = EntryTrial.draw(case.market, treatment, np.random.default_rng(seed), **case.design | case.response)
            trial = replace(trial, final=replace(trial.final, during=felt.final.during))
        datasets = {"erl": trial.dataset(**graphs | case.changes(trial, random))}
        if case.with_final:
            datasets["final"] = trial.final.dataset(**graphs)
        for name, data in datasets.items():
            for row in analyse(data, options).estimates:
                if (value := truth.get(tuple(row.get(key) for key in KEYS))) is not None:
                    estimates.append(row | {"estimator": name, "truth": value})
    columns = [*KEYS, "estimator", "estimate", "ci_low", "ci_high", "p_value", "truth"]
    return pd.DataFrame(estimates, columns=columns).fillna({"segment": "", "arm": ""})


def summary(case: Case, estimates: pd.DataFrame, scores: pd.DataFrame) -> dict[str, str]:
    own, lift, final = scores[scores.estimator == "erl"], first_lift(scores, "erl"), first_lift(scores, "final")
    lifts = estimates.query("estimator == 'erl' and metric == 'gmv' and segment == '' and effect == 'relative'")
    is_null = len(lifts) and abs(lifts.truth.iloc[0]) < 1e-9
    return {
        "case": case.name,
        **{key: lift.get(key, "") for key in ("truth", "mean", "coverage")},
        "width": f"{100 * (lifts.ci_high - lifts.ci_low).median():.0f}" if len(lifts) else "",
        "rejects": f"{(lifts.p_value < 0.05).mean():.1%}" if is_null else "",
        "estimates": str(len(own)),
        "largest bias": f"{own.bias.abs().max():.1f}",
        "lowest coverage": f"{own.coverage.min():.1%}",
        "final assignment alone": final["mean"] and f"{final['mean'].split()[0]}, covers {final['coverage']}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--draws", type=int, default=300)
    parser.add_argument("--only", default="", metavar="REGEX", help="the cases whose names match")
    parser.add_argument("--every-estimate", action="store_true", help="also print each metric and segment")
    given, rows = parser.parse_args(), []
    for case in (case for case in cases() if re.search(given.only, case.name)):
        estimates = simulate(case, given.draws)
        scores = score(estimates)
        if given.every_estimate:
            print(f"\n{case.name}\n{scores.round(4).to_string(index=False)}", flush=True)
        rows.append(summary(case, estimates, scores))
    show("The relative effect on spend, then all estimates (± and bias: standard errors of the simulation)", rows)
    print(f"\n{given.draws} draws a case; {time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main()
