"""Bias and coverage of `erl` under each design, and how often each check fires, on simulated marketplaces.

    python benchmarks/designs.py [--draws 500] [--only REGEX] [--every-estimate]

It runs the product's own mathematics without Spark. tests/test_events_runs.py holds that path equal to a whole run.
"""

import argparse
import re
import time
import zlib

import numpy as np
import pandas as pd
from designs_cases import SOUND, Case
from designs_faults import FAULTS, false_positives_over_looks

from bipartite_spark.stats.analysis import analyse
from bipartite_spark.stats.options import Options

KEYS = ["metric", "segment", "arm", "effect"]
TESTS = ["sample_ratio", "placebo", "outcome_is_graph", "graph_changed", "undeclared_clusters", "curvature"]
TESTS += ["effective_units"]


def simulate(case: Case, draws: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Every draw's estimates, with their truth, and its checks."""
    estimates, checks = [], []
    for draw in range(draws):
        data = case.draw(np.random.default_rng([zlib.crc32(case.name.encode()), draw]))
        estimators = ("erl", "direct") if data.diversion_units.metrics.size else ("erl",)
        rows = analyse(data, Options(estimators, headline="erl", checks=case.with_checks))
        for row in rows.estimates:
            if (truth := case.truth.get(tuple(row.get(key) for key in KEYS))) is not None:
                estimates.append(row | {"truth": truth})
        checks += [row | {"draw": draw} for row in rows.checks]
    columns = [*KEYS, "estimator", "estimate", "ci_low", "ci_high", "truth"]
    return pd.DataFrame(estimates, columns=columns).fillna({"segment": "", "arm": ""}), pd.DataFrame(checks)


def score(estimates: pd.DataFrame) -> pd.DataFrame:
    """By estimator and estimate. A draw without an interval counts as a miss."""
    rows = estimates.astype(dict.fromkeys(["estimate", "ci_low", "ci_high"], float))
    rows["covered"] = (rows.ci_low <= rows.truth) & (rows.truth <= rows.ci_high)
    scores = rows.groupby(["estimator", *KEYS], sort=False).agg(
        truth=("truth", "first"), mean=("estimate", "mean"), error=("estimate", "sem"), coverage=("covered", "mean")
    )
    return scores.assign(bias=(scores["mean"] - scores.truth) / scores.error).reset_index()


def first_lift(scores: pd.DataFrame, estimator: str) -> dict[str, str]:
    lifts = scores[(scores.estimator == estimator) & (scores.effect == "relative")]
    if lifts.empty:
        return {"mean": ""}
    lift = lifts.iloc[0]
    mean = "none" if np.isnan(lift["mean"]) else f"{lift['mean']:+.1%} ± {100 * lift.error:.1f}"
    return {"truth": f"{lift.truth:+.1%}", "mean": mean, "coverage": f"{lift.coverage:.1%}"}


def firing(checks: pd.DataFrame, name: str, draws: int) -> str:
    """The share of draws in which the check fires, for the metric and arm where that is highest."""
    own = checks[checks.check == name].reindex(columns=["metric", "segment", "arm", "verdict", "draw"])
    own = own[own.segment.isna()].fillna("")
    fired = own[own.verdict.isin(["warn", "fail"])].groupby(["metric", "arm"]).draw.nunique()
    return "" if own.empty else f"{max(fired, default=0) / draws:.1%}"


def randomisation_size(checks: pd.DataFrame, case: Case) -> str:
    if any(abs(truth) > 1e-9 for truth in case.truth.values()):
        return ""
    own = checks[checks.check == "randomisation"].fillna({"arm": ""})
    return f"{(own.value <= 0.05).groupby([own.metric, own.arm]).mean().max():.1%}"


def show(title: str, rows: list[dict[str, str]]) -> None:
    if rows:
        lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
        print(f"\n{title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--only", default="", metavar="REGEX", help="the cases whose names match")
    parser.add_argument("--every-estimate", action="store_true", help="also print each metric, segment and arm")
    given = parser.parse_args()
    designs, quiet, faults = [], [], []
    for case in (case for case in SOUND + FAULTS if re.search(given.only, case.name)):
        estimates, checks = simulate(case, given.draws)
        scores = score(estimates)
        if given.every_estimate:
            print(f"\n{case.name}\n{scores.round(4).to_string(index=False)}", flush=True)
        erl, row = scores[scores.estimator == "erl"], {"case": case.name} | first_lift(scores, "erl")
        if case in FAULTS:
            fired = [f"`{name}` {firing(checks, name, given.draws)}" for name in case.caught_by]
            faults.append(row | {"fires": ", ".join(fired) or "nothing"})
            continue
        row |= {"`direct`": first_lift(scores, "direct")["mean"].split(" ")[0], "estimates": str(len(erl))}
        worst = {"largest bias": f"{erl.bias.abs().max():.1f}", "lowest coverage": f"{erl.coverage.min():.1%}"}
        designs.append(row | worst)
        if case.with_checks:
            rates = {f"`{name}`": firing(checks, name, given.draws) for name in TESTS}
            quiet.append({"case": case.name} | rates | {"`randomisation` ≤ 0.05": randomisation_size(checks, case)})
    show("Designs (± and bias: standard errors of the simulation)", designs)
    show("Checks on sound experiments", quiet)
    show("Faults and limits", faults)
    if re.search(given.only, "looks"):
        shares = false_positives_over_looks(given.draws)
        show("21 daily looks at an A/A test", [{"looks": k, "false positives": f"{v:.1%}"} for k, v in shares.items()])
    print(f"\n{given.draws} draws a case; {time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main()
