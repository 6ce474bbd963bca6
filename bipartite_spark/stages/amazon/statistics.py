"""What the Amazon files hold: the tables of Doudchenko et al., section 7, and how much of the data is incomplete.

`stage` calls `count_everything`, and `amazon_metadata` turns the counts into checks and summaries.
"""

from __future__ import annotations

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipartite_spark.settings.inputs import Amazon
from bipartite_spark.stages.inputs import CheckRow, InputMetadata

_STATISTICS = {"mean": F.avg, "sd": F.stddev, "min": F.min, "median": F.median, "max": F.max}
_MANY_REVIEWS = 10
_DOUBTFUL_SHARE = 0.5


def count_everything(pairs: DataFrame, is_edge: Column, products: DataFrame) -> dict[str, float]:
    """Compute every number that `amazon_metadata` needs, in one action.

    Args:
        pairs: One row for each reviewer and product, with the product's price and rank.
        is_edge: Which of the pairs are edges.
        products: One row for each product in the metadata.

    Returns:
        The numbers by name. One that is undefined, such as the mean of no prices, is left out.
    """
    of_pairs = {
        "pairs": F.count("*"),
        "with_metadata": F.count("lines"),
        "with_rank": F.count("rank"),
        "with_price": F.count("price"),
        "repeated_reviews": F.sum(F.col("copies") - 1),
        "reviews": F.count(F.when(is_edge, 1)),
    }
    for column in ("rating", "price"):
        of_pairs |= {f"{column}.{name}": of(F.when(is_edge, F.col(column))) for name, of in _STATISTICS.items()}
    of_reviewers = {"reviewers": F.count("*")}
    for degree in range(1, _MANY_REVIEWS + 1):
        of_reviewers[f"degree.{degree}"] = F.count(F.when(F.least("count", F.lit(_MANY_REVIEWS)) == degree, 1))
    of_products = {
        "repeated_lines": F.sum(F.col("lines") - 1),
        "conflicts": F.sum("conflict"),
        "with_also_viewed": F.count(F.when(F.size("also_viewed") > 0, 1)),
    }
    edges = pairs.where(is_edge)
    totals = (
        _totals(pairs, of_pairs)
        .union(_totals(edges.groupBy("reviewer").count(), of_reviewers))
        .union(_totals(edges.select("product").distinct(), {"products": F.count("*")}))
        .union(_totals(products, of_products))
    )
    return {key: value for row in totals.collect() for key, value in row[0].items() if value is not None}


def amazon_metadata(counts: dict[str, float], amazon: Amazon, versions: dict[str, str]) -> InputMetadata:
    """The stage's checks and summaries, from what `count_everything` returned and each file's version."""
    unranked = "Their treatment is 0." if amazon.unranked == "zero" else "They are left out."
    checks = [
        _share(counts, "rank", f"no sales rank in {amazon.category}. {unranked}"),
        _share(counts, "price", "no price. They add 0 to spend."),
        _share(counts, "metadata", "no line in the metadata, so no rank or price."),
        _count(
            "duplicate_reviews", counts["repeated_reviews"], "reviews repeat a reviewer and product. The latest counts."
        ),
        _count("duplicate_metadata", counts["repeated_lines"], "metadata lines repeat a product. It counts once."),
    ]
    if counts["conflicts"]:
        message = "products have several ranks or prices. The best rank and the lowest price count."
        checks.append({**_count("conflicting_metadata", counts["conflicts"], message), "verdict": "warn"})
    if not counts["with_also_viewed"]:
        message = "No product lists also-viewed items, so that confounder is constant and adjusts for nothing."
        checks.append({"check": "no_also_viewed", "verdict": "warn", "message": message})
    statistics = [
        "reviewers",
        "products",
        "reviews",
        *(f"{of}.{name}" for of in ("rating", "price") for name in _STATISTICS),
    ]
    return InputMetadata(
        input_versions=versions,
        unusable_metrics={} if "price.max" in counts else {"spend": "No reviewed product has a price."},
        checks=tuple(checks),
        summaries={
            "amazon_statistics": {key: counts[key] for key in statistics if key in counts},
            "reviews_per_reviewer": {
                (f"{degree}+" if degree == _MANY_REVIEWS else str(degree)): counts[f"degree.{degree}"]
                for degree in range(1, _MANY_REVIEWS + 1)
            },
        },
    )


def _totals(rows: DataFrame, totals: dict[str, Column]) -> DataFrame:
    return rows.agg(
        F.create_map(*(part for key, total in totals.items() for part in (F.lit(key), total.cast("double"))))
    )


def _share(counts: dict[str, float], part: str, consequence: str) -> CheckRow:
    share = 1 - counts[f"with_{part}"] / counts["pairs"]
    return {
        "check": f"edges_without_{part}",
        "value": share,
        "threshold": _DOUBTFUL_SHARE,
        "verdict": "warn" if share > _DOUBTFUL_SHARE else "info",
        "message": f"{share:.1%} of the edges are to a product with {consequence}",
    }


def _count(check: str, count: float, message: str) -> CheckRow:
    return {"check": check, "value": count, "verdict": "info", "message": f"{count:,.0f} {message}"}
