"""How often an experiment shows any warning under the default settings, and how often `balance` sees a real imbalance.

    python benchmarks/warnings_rate.py [--draws 100] [--only REGEX] [--form published]

It runs the product's own mathematics without Spark, so the checks that read the sources are not counted.
"""

from __future__ import annotations

import re
import zlib
from collections import Counter
from collections.abc import Callable

import click
import numpy as np

from bipartite_spark.estimators import THE_EIGHT, Form
from bipartite_spark.settings.analysis import Inference
from bipartite_spark.simulate.worlds import graphs, paper
from bipartite_spark.simulate.worlds.marketplace import Marketplace, Treatment
from bipartite_spark.simulate.worlds.trial import Trial
from bipartite_spark.stats.analysis import analyse
from bipartite_spark.stats.engine.from_arrays import experiment, observational
from bipartite_spark.stats.engine.scanning import InMemory
from bipartite_spark.stats.options import Options

MARKET = Marketplace.create(2_000, 600, sellers_per_buyer=3)


def badge(random: np.random.Generator, buyers: int = 20_000, sellers: int = 2_000) -> InMemory:
    """A new draw of the marketplace of `bipartite demo`."""
    activity = random.lognormal(1.4, 0.6, buyers)
    buyer = np.repeat(np.arange(buyers), random.poisson(activity))
    visits = graphs.from_pairs(
        buyer, random.choice(sellers, len(buyer), p=graphs.zipf(sellers, 0.5)), (buyers, sellers)
    )
    treated = random.random(sellers) < 0.5
    before, baseline = (4 * activity + visits @ random.gamma(25, 0.16, sellers)) * random.lognormal(
        0, 0.15, (2, buyers)
    )
    spend = baseline + visits @ treated.astype(float)
    return experiment(visits, treated, 0.5, {"spend": spend}, covariates={"spend_before": before})


def confounded(random: np.random.Generator, strength: float) -> InMemory:
    """Exposure follows a confounder. At strength 1 their correlation is 0.7, which capped weights cannot remove."""
    confounder = random.normal(size=2_000)
    exposure = strength * confounder + random.normal(size=2_000)
    return observational(exposure, {"y": exposure + confounder + random.normal(size=2_000)}, {"x": confounder})


CASES: dict[str, Callable[[np.random.Generator], InMemory]] = {
    "the demo": badge,
    "the demo, a tenth of the size": lambda random: badge(random, 2_000, 200),
    "order logs, three metrics": lambda random: Trial.draw(MARKET, [Treatment(0.3, 0.1)], random).dataset(),
    "section 6.1": lambda random: paper.static(random).dataset(),
    "section 6.2": lambda random: paper.dynamic(random).dataset(),
    "section 6.3": lambda random: paper.correlated(random).dataset(),
    "observational, weak confounder": lambda random: confounded(random, 0.2),
    "observational, strong confounder": lambda random: confounded(random, 1.0),
}


def default_options(data: InMemory, form: Form) -> Options:
    layout = data.layout
    estimators = (() if layout.has_realized else THE_EIGHT) + (("erl",) if layout.is_experiment else ())
    headline = "erl" if layout.is_experiment else "dd_gam"
    return Options(estimators, form, Inference(replicates=0), headline=headline, curves=False)


@click.command(help=__doc__)
@click.option("--draws", type=click.IntRange(min=1), default=100, show_default=True)
@click.option("--only", default="", metavar="REGEX", help="The cases whose names match.")
@click.option("--form", type=click.Choice(["corrected", "published"]), default="corrected", show_default=True)
def main(draws: int, only: str, form: Form) -> None:
    for name in filter(re.compile(only).search, CASES):
        fired: Counter[str] = Counter()
        for draw in range(draws):
            data = CASES[name](np.random.default_rng([zlib.crc32(name.encode()), draw]))
            checks = analyse(data, default_options(data, form)).checks
            warned = {row["check"] for row in checks if row["verdict"] in ("warn", "fail")}
            fired.update(warned - {"support", "dominant_unit"} or ["no warning"])
        click.echo(f"{name}: {', '.join(f'{check} {count / draws:.0%}' for check, count in fired.most_common())}")


if __name__ == "__main__":
    main()
