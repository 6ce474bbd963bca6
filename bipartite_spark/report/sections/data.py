"""The sections on what the effects rest on: confounding, weights, the graph, and Amazon's files.

They read mostly the table `summaries`. `write_report` calls each, and drops those that come back empty.
"""

from __future__ import annotations

from bipartite_spark.checks import BALANCE, GRAPH_COVERAGE, OVERLAP, SENSITIVITY, WEIGHT_CHECKS
from bipartite_spark.report.figures.plots import MOST_ADJUSTERS, MOST_LINES, Plots
from bipartite_spark.report.formatting import MISSING, count, listing, number, percent
from bipartite_spark.report.page import Block, Chart, Folded, Note, Section, Table
from bipartite_spark.report.tables import Tables, has_answer
from bipartite_spark.report.wording import Words, estimator_label, left_out

_STATISTICS = {"mean": "Mean", "sd": "Standard deviation", "min": "Least", "median": "Median", "max": "Most"}


def confounding(tables: Tables, words: Words) -> Section:
    """Tabulate how each metric's straight-line slope moves as more is held fixed. For observational data."""
    others = [name for name in tables.layout.adjusters if name != "strength"]
    steps = {"nothing": "Nothing fixed"}
    if tables.settings["amazon"]:
        steps |= {"others": "Also-viewed items (published)", "strength": "Number of reviews too (corrected)"}
    elif others or tables.layout.periods or tables.layout.has_earlier:
        steps |= {"others": "All adjusters but strength", "strength": "Strength too"}
    else:
        steps["strength"] = "Strength fixed"
    needed = {row.metric: row.value for row in tables.checks_named(SENSITIVITY)}
    metrics, rows = [metric for metric in tables.metrics if metric in needed], []
    for metric in metrics[:MOST_LINES]:
        if slopes := tables.keyed_summary("linear_slope", metric):
            rows.append((metric, *(number(slopes.get((step,)), signed=True) for step in steps)))
    if not rows:
        return Section("", [])
    edges = "reviews" if tables.settings["amazon"] else "edges"
    text = (
        f"{words.rows.capitalize()} with more {edges} have more exposure, and often larger metrics for that reason "
        f"alone. This is the straight-line slope of each metric per {words.step()}, by what is held fixed."
    )
    caption = (
        f"The change into the last column is owed to {words.adjuster('strength')}. The more a slope moves as "
        "known confounders are added, the more a hidden one could move it. These slopes have no intervals."
    )
    caption += left_out(MOST_LINES, len(metrics), "metrics", "`summaries`")
    return Section("What is held fixed", [text, Table(("Metric", *steps.values()), rows, caption)])


def amazon(tables: Tables, words: Words) -> Section:
    """Make the tables of Doudchenko et al., section 7. Only for the Amazon recipe."""
    statistics, degrees = tables.summary("amazon_statistics"), tables.summary("reviews_per_reviewer")
    if not statistics:
        return Section("", [])
    reviews, reviewers, products = (count(statistics[key]) for key in ("reviews", "reviewers", "products"))
    text = (
        f"{reviews} reviews by {reviewers} reviewers of {products} products in {tables.settings['amazon']['category']}."
    )
    described = [
        (name, *(number(statistics.get(f"{of}.{key}")) for of in ("rating", "price")))
        for key, name in _STATISTICS.items()
    ]
    spread = [
        (key, count(degrees[key]), percent(degrees[key] / statistics["reviewers"]))
        for key in sorted(degrees, key=lambda key: int(key.rstrip("+")))
        if degrees[key]
    ]
    estimators, estimates = list(dict.fromkeys(tables.overall.estimator)), []
    for estimator in estimators:
        cells = [estimator_label(estimator)]
        for metric in tables.metrics:
            row = tables.effects((metric, None), estimator)["marginal"]
            cells.append(f"{number(row.estimate, 4)} ({number(row.std_error)})" if has_answer(row) else MISSING)
        estimates.append(cells)
    inference = tables.settings["inference"]["interval"]
    caption = (
        f"Marginal effect per {words.step()} in the {tables.settings['form']} form, with the `{inference}` "
        "standard error in brackets. The paper's own tables are `form: published` with `inference.interval: analytic`."
    )
    marked = [place for place, estimator in enumerate(estimators) if estimator == tables.headline]
    blocks: list[Block] = [
        text,
        Table(("Summary statistics", "Rating", "Price"), described, "Over the reviews that have one."),
        Table(("Reviews per reviewer", "Reviewers", "Share"), spread),
        Table(("Estimator", *tables.metrics), estimates, caption, marked=marked),
    ]
    return Section("The Amazon tables", blocks)


def weights(tables: Tables, words: Words, plots: Plots) -> Section:
    """Show the spread of the weights and the balance that they achieve, if a weighted estimator was run."""
    if not tables.weighted:
        return Section("", [])
    text = f"{listing(f'`{name}`' for name in tables.weighted)} reweight the {words.rows} so that exposure no longer "
    text += "goes with the adjusters. That works only where similar units have different exposures."
    if tables.headline not in tables.weighted:
        text += " The headline does not use these weights."
    caption = (
        f"How the weights spread, on a log scale. Near 1 all is well; a long right tail means that a few {words.rows} "
    )
    blocks: list[Block] = [text, Chart(plots.weights(), caption + "carry the estimate.")]
    checks = {(row.check, row.estimator): row for row in tables.checks_named(*WEIGHT_CHECKS)}
    if adjusters := tables.keyed_summary("balance", "unweighted"):
        caption = "How strongly exposure goes with each adjuster. Weights should move the cross into the grey band."
        caption += left_out(MOST_ADJUSTERS, len(adjusters), "adjusters (the least balanced)", "`summaries`")
        blocks.append(Chart(plots.balance(), caption))
    rows = []
    for name in tables.weighted:
        own, balance = tables.keyed_summary("weights", name), checks.get((BALANCE, name))
        warnings = [
            check for check in WEIGHT_CHECKS if (check, name) in checks and checks[check, name].verdict != "pass"
        ]
        rows.append(
            (
                name,
                f"poor {listing(warnings)}" if warnings else "sound",
                f"{count(own.get(('effective_units',)))} ({percent(checks[OVERLAP, name].value)})",
                number(own.get(("largest",))),
                percent(own.get(("share_capped",))),
                f"{balance.value:.2f}" if balance else MISSING,
            )
        )
    columns = ("Estimator", "Verdict", "Effective units", "Largest weight", "Capped", "Worst correlation")
    caption = "The effective units are how many equally weighted ones would carry as much information."
    marked = [place for place, name in enumerate(tables.weighted) if name == tables.headline]
    blocks.append(Table(columns, rows, caption, labels=2, marked=marked))
    if warned := [Note(row.message) for row in checks.values() if row.verdict != "pass"]:
        blocks.append(Folded("What to do about the warnings", warned))
    return Section("Overlap, weights and balance", blocks)


def graph(tables: Tables, words: Words, plots: Plots) -> Section:
    """Describe the graph's size, degrees and concentration, and the histogram of exposure."""
    sizes, blocks = tables.summary("graph"), list[Block]()
    if "edges" in sizes:
        outcome = _part(sizes["linked_units"], sizes["outcome_units"], words.rows)
        diversion = _part(sizes["linked_diversion_units"], sizes["diversion_units"], words.randomised_units)
        blocks.append(
            f"{count(sizes['edges'])} edges join {outcome} to {diversion}. The mean strength, which is the total "
            f"weight of a unit's edges, is {number(sizes['mean_strength'])}. The largest {words.row} has "
            f"{percent(sizes['largest_outcome_share'])} of all weight, and the largest {words.randomised_unit} "
            f"{percent(sizes['largest_diversion_share'])}."
        )
        blocks += [row.message for row in tables.checks_named(GRAPH_COVERAGE) if "coverage" in sizes]
        caption = "Units of each side by their number of edges, in bins of 0, 1, 2 to 3, 4 to 7 and so on. "
        caption += f"{words.rows.capitalize()} without edges count in every mean, with no exposure."
        blocks.append(Chart([plots.degrees(side) for side in ("outcome", "diversion")], caption))
    if tables.summary("concentration"):
        caption = (
            f"The further the curve is above the dashed line, the more of the graph a few {words.randomised_units} "
        )
        blocks.append(Chart(plots.concentration(), caption + "hold, and the more the result depends on them."))
    if tables.summary("exposure_histogram"):
        caption = f"{words.exposure} The outer bars take in all that lies beyond them."
        blocks.append(Chart(plots.exposure(), caption))
    return Section("The graph" if tables.layout.has_graph else "Exposure", blocks)


def _part(some: float, total: float, units: str) -> str:
    return f"all {count(total)} {units}" if some == total else f"{count(some)} of the {count(total)} {units}"
