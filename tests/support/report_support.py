"""Real result tables without Spark, and a page's text as a reader gets it."""

import base64
import json
from dataclasses import replace
from datetime import datetime, timezone
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
from scipy.sparse import csr_matrix

from bipartite_spark.report import Tables
from bipartite_spark.settings import Settings
from bipartite_spark.settings.redaction import stored_settings
from bipartite_spark.stats.analysis import analyse
from bipartite_spark.stats.engine.from_arrays import experiment
from bipartite_spark.stats.engine.scanning import InMemory
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import ResultTables

BUYERS, SELLERS = 3000, 400
SIDES = {"outcome_unit": "buyer_id", "diversion_unit": "seller_id"}
AWKWARD = '<img src="x.png"> $x^$ & {{ 1 }} 売上\x01' + "_long" * 20


def experiment_settings(metrics, assignment=None, outcomes=None, **settings):
    assignment = {"diversion_unit": "seller_id", "treatment": "arm", "probability": 0.5, **(assignment or {})}
    return {
        "name": "badge",
        "edges": {"source": "/logs/edges.csv", **SIDES},
        "assignment": {"source": "/logs/arms.csv", **assignment},
        "outcomes": {"source": "/logs/buyers.csv", "outcome_unit": "buyer_id", "metrics": metrics, **(outcomes or {})},
        **settings,
    }


def tables_of(data, given):
    settings = Settings.model_validate({"inference": {"replicates": 0}, **given})
    findings = ResultTables.of(analyse(data, Options.of(settings, len(data.layout.arms))))
    key = {"name": settings.name, "as_of": settings.as_of, "run_id": "run-1"}
    small = ("estimates", "dose_response", "checks", "summaries", "timeline", "contrasts")
    frames = {name: getattr(findings, name).assign(**key) for name in small}
    runs = [
        key
        | {
            "stage": stage,
            "finished": datetime(2026, 3, 1, 12, minute, tzinfo=timezone.utc),
            "seconds": 1.0,
            "settings": json.dumps(stored_settings(settings)),
            "input_versions": {"edges": "Delta version 7"} if stage == "edges" else {},
            "row_counts": {stage: 10},
            "details": json.dumps({"layout": data.layout.model_dump(mode="json")} if stage == "units" else {}),
            "package_version": "1.2.3",
        }
        for minute, stage in enumerate(("edges", "units", "gps", "estimates"))
    ]
    return Tables(**frames, runs=pd.DataFrame(runs), history=frames["estimates"])


def market(sellers=SELLERS):
    """A graph, an assignment, and orders that each treated seller raises by a half."""
    random = np.random.default_rng(0)
    buyer = np.repeat(np.arange(BUYERS), random.poisson(random.gamma(4, 1, BUYERS)))
    graph = csr_matrix((np.ones(len(buyer)), (buyer, random.integers(sellers, size=len(buyer)))), (BUYERS, sellers))
    treated = np.arange(sellers) % 2
    orders = 3 + 2 * graph @ np.ones(sellers) + 0.5 * graph @ treated + random.normal(size=BUYERS)
    return random, graph, treated, orders


def plain_tables(metric="spend", sellers=SELLERS, probability=0.5, **settings):
    _, graph, treated, orders = market(sellers)
    given = experiment_settings([metric], {"probability": probability}, **settings)
    return tables_of(experiment(graph, treated, probability, {metric: orders}), given)


def event_tables(**settings):
    """A decision, a ratio, a share, segments and an A/B test between sellers that shows twice the gain."""
    random, graph, treated, orders = market()
    per_unit = {"orders": orders, "gmv": orders * random.normal(30, 1, BUYERS), "converted": (orders > 12) * 1.0}
    sold = 80 + 30 * treated + random.normal(0, 5, SELLERS)
    data = experiment(
        graph,
        treated,
        0.5,
        per_unit,
        ratios={"aov": ("gmv", "orders")},
        segments={"country": random.choice(["DE", "FR"], BUYERS)},
        diversion_metrics={"orders": sold, "gmv": 30 * sold, "converted": sold / 20},
    )
    metrics = {
        "orders": {"count": True},
        "gmv": {"sum": "amount"},
        "converted": {"any": "amount > 0"},
        "aov": {"ratio": ["gmv", "orders"]},
    }
    given = experiment_settings(
        metrics,
        outcomes={"diversion_unit": "seller_id"},
        population={"source": "/logs/all.csv", "outcome_unit": "buyer_id", "segments": ["country"]},
        decision={"primary": "gmv", "guardrails": {"aov": {"at_least": -0.03}}},
        estimators=["erl", "direct"],
    )
    return tables_of(data, given | settings)


def review_tables(form):
    """The Amazon recipe's tables, where the number of reviews alone drives both metrics; and the rows behind them."""
    random, graph, treated, _ = market()
    reviews = graph @ np.ones(SELLERS)
    metrics = {"spend": 20 * reviews + random.normal(size=BUYERS), "ratings": 4 * reviews + random.normal(size=BUYERS)}
    data = experiment(graph, treated, 0.5, metrics)
    changes = {"arms": (), "strata": 10, "confounders": ("also_viewed",), "strength_is_adjusted": form == "corrected"}
    units = replace(
        data.units,
        layout=data.layout.model_copy(update=changes),
        expected_exposure=np.empty((BUYERS, 0)),
        confounders=random.poisson(1 + reviews / 4)[:, None].astype(float),
    )
    given = {"name": "pets", "amazon": {"reviews": "/r.json", "metadata": "/m.json", "category": "Pets"}, "form": form}
    tables = tables_of(InMemory(units, data.diversion_units), given | {"estimators": ["naive", "tsls"]})
    statistics = {"reviewers": 3000, "products": 400, "reviews": 12345, "rating.mean": 4.25}
    facts = [("amazon_statistics", *entry) for entry in statistics.items()]
    facts += [("reviews_per_reviewer", *entry) for entry in {"10+": 600, "2": 2400}.items()]
    summaries = pd.concat([tables.summaries, pd.DataFrame(facts, columns=["summary", "key", "value"])])
    return replace(tables, summaries=summaries), units


def tables_at_the_limits():
    """200 metrics, 20 arms, 200 segments and 400 periods. The rows of a small analysis are repeated under new names."""
    _, graph, treated, orders = market()
    small = tables_of(
        experiment(graph, treated, 0.5, {"m0": orders}, segments={"shop": np.arange(BUYERS) % 2}),
        experiment_settings(["m0"], estimators=["erl"]),
    )
    metrics, arms = [f"m{n}" for n in range(200)], [f"arm{n}" for n in range(20)]
    shops = [{"column": "shop", "value": str(n), "rows": 10 + n} for n in range(200)]
    periods = [str(n) for n in range(400)]
    layout = small.layout.model_dump(mode="json")
    layout |= {"metrics": metrics, "arms": arms, "segments": shops, "periods": periods}

    def repeated(rows, **columns):
        for column, names in columns.items():
            rows = rows.drop(columns=column).merge(pd.DataFrame({column: names}), how="cross")
        return rows

    in_a_shop = small.estimates[small.estimates.segment == "shop=0"]
    by_shop = repeated(in_a_shop, segment=[f"shop={n}" for n in range(200)], metric=metrics[:2], arm=arms)
    estimates = pd.concat([repeated(small.overall, metric=metrics, arm=arms), by_shop])
    bends = small.checks[small.checks.check == "curvature"].assign(verdict="warn")
    courses = [("period_time", period, float(period)) for period in periods] + [
        (kind, f'["{metric}", "{period}"]', int(period) % 7)
        for kind in ("period_mean", "period_intercept")
        for metric in metrics
        for period in periods
    ]
    return replace(
        small,
        estimates=estimates,
        history=estimates,
        checks=pd.concat([small.checks, repeated(bends, metric=metrics, arm=arms)]),
        summaries=pd.concat([small.summaries, pd.DataFrame(courses, columns=["summary", "key", "value"])]),
        runs=small.runs.assign(details=json.dumps({"layout": layout})),
    )


class Page(HTMLParser):
    """`sections` has the text under each heading, with the first screen under "". `figures` has each one's texts."""

    def __init__(self, html):
        super().__init__()
        self.sections, self.figures, self.tags = {"": ""}, [], []
        self._section = self._tag = ""
        self.feed(html)
        self.sections = {title: " ".join(text.split()) for title, text in self.sections.items()}
        self.first_screen = self.sections[""]

    def handle_starttag(self, tag, attributes):
        self._tag = tag
        self.tags.append(tag)
        self.sections[self._section] += " " * (tag in ("td", "th"))
        if tag == "img":
            svg = ElementTree.fromstring(base64.b64decode(dict(attributes)["src"].split(",")[1]))
            self.figures.append([node.text for node in svg.iter("{http://www.w3.org/2000/svg}text")])

    def handle_endtag(self, tag):
        self._tag = ""

    def handle_data(self, text):
        if self._tag == "h2":
            self._section = text
            self.sections[text] = ""
        elif self._tag not in ("style", "title", "a"):
            self.sections[self._section] += text
