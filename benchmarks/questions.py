"""Bias, coverage and size for take-up, segments, their differences and the timeline, on a simulated marketplace.

    python benchmarks/questions.py [--draws 300] [--skip 0] [--only REGEX] [--every-estimate]

It runs the product's own mathematics without Spark. questions_cases.py has the experiments, and looks.py measures the
error over repeated looks.
"""

import argparse
import re
import time
import zlib
from collections.abc import Iterator

import numpy as np
import pandas as pd
from designs import show
from questions_cases import CASES, Case

from bipartite_spark.settings.analysis import Inference
from bipartite_spark.stats.analysis import analyse
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import ResultRows, Row

OPTIONS = Options(("erl",), inference=Inference(replicates=0), checks=False)
NUMBERS = ["estimate", "ci_low", "ci_high", "p_value", "truth"]


def subjects(rows: ResultRows, layout: Layout) -> Iterator[tuple[tuple, Row]]:
    """Each row that answers a question, with its key in `Case.truth`."""
    for row in rows.estimates:
        if row["effect"].endswith("_adopted"):
            yield ("take-up", row["arm"]), row | {"effect": row["effect"].removesuffix("_adopted")}
    for row in rows.timeline:
        yield ("timeline", row["arm"], row["span"], layout.timeline.index(row["until"]) - 1), row
    for row in rows.contrasts:
        side = "seller" if row["side"] == "diversion" else "buyer"
        if row.get("versus"):
            yield (f"{side} differences", row["arm"], row["segment"], row["versus"]), row
        else:
            yield ("seller segments", row["arm"], row["segment"]), row


def simulate(case: Case, draws: range) -> pd.DataFrame:
    """Every draw's estimates whose truth is known."""
    found = []
    for draw in draws:
        data = case.draw(np.random.default_rng([zlib.crc32(case.name.encode()), draw]))
        for key, row in subjects(analyse(data, OPTIONS), data.layout):
            if (truth := case.truth[key].get((row["metric"], row["effect"]))) is not None:
                subject = " ".join(str(part) for part in (*key[1:], row["metric"], row["effect"]) if part is not None)
                found.append(row | {"question": key[0], "subject": subject, "truth": truth})
    return pd.DataFrame(found, columns=["question", "subject", *NUMBERS]).astype(dict.fromkeys(NUMBERS, float))


def score(rows: pd.DataFrame) -> pd.DataFrame:
    """By question and estimate. A draw without an interval counts as a miss."""
    rows = rows.assign(
        covered=(rows.ci_low <= rows.truth) & (rows.truth <= rows.ci_high),
        bounded=rows.ci_low.notna(),
        rejected=rows.p_value < 0.05,
    )
    scores = rows.groupby(["question", "subject"], sort=False).agg(
        truth=("truth", "first"),
        mean=("estimate", "mean"),
        spread=("estimate", "std"),
        error=("estimate", "sem"),
        coverage=("covered", "mean"),
        bounded=("bounded", "mean"),
        rejected=("rejected", "mean"),
    )
    return scores.assign(bias=(scores["mean"] - scores.truth) / scores.error)


def summary(scores: pd.DataFrame) -> dict[str, str]:
    """The size is the share of rejections where the truth is zero, or within a twentieth of the estimate's spread."""
    null = scores[scores.truth.abs() < scores.spread / 20]
    return {
        "estimates": str(len(scores)),
        "largest bias": f"{scores.bias.abs().max():.1f}",
        "bounded": f"{scores.bounded.mean():.1%}",
        "coverage": f"{scores.coverage.mean():.1%}",
        "lowest": f"{scores.coverage.min():.1%}",
        "size": f"{null.rejected.mean():.1%}" if len(null) else "",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--draws", type=int, default=300)
    parser.add_argument("--skip", type=int, default=0, help="how many draws to pass over, for an independent repeat")
    parser.add_argument("--only", default="", metavar="REGEX", help="the cases whose names match")
    parser.add_argument("--every-estimate", action="store_true", help="also print each metric, effect and subject")
    given = parser.parse_args()
    table = []
    for case in (case for case in CASES if re.search(given.only, case.name)):
        scores = score(simulate(case, range(given.skip, given.skip + given.draws)))
        if given.every_estimate:
            print(f"\n{case.name}\n{scores.round(4).reset_index().to_string(index=False)}", flush=True)
        keys = {"design": case.design, "graph": "realised" if case.realized else "fixed"}
        table += [{"question": question} | keys | summary(own) for question, own in scores.groupby("question")]
    show("Bias is in standard errors of the simulation", sorted(table, key=lambda row: row["question"]))
    print(f"\n{given.draws} draws a case; {time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main()
