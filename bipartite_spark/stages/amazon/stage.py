"""The recipe of Doudchenko et al., section 7: reviewers are outcome units, and a product's treatment is 1 / rank.

`edges.stage.read_inputs` hands over to `read_amazon` when the settings have the block `amazon`.
"""

from __future__ import annotations

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.settings.messages import nearest
from bipartite_spark.settings.model import AMAZON_CONFOUNDER, AMAZON_METRICS, Settings
from bipartite_spark.sources.validation import Validator
from bipartite_spark.stages.amazon.files import METADATA, REVIEWS, read_products, read_reviews
from bipartite_spark.stages.amazon.statistics import amazon_metadata, count_everything
from bipartite_spark.stages.columns import as_table
from bipartite_spark.stages.inputs import Inputs, Materialize

_LISTED_CATEGORIES = 20


def read_amazon(settings: Settings, spark: SparkSession, materialize: Materialize, validator: Validator) -> Inputs:
    """Scan each file once, and materialize the tables `edges`, `diversion_units` and `outcomes`.

    The arguments and the result are those of `read_inputs`.

    Raises:
        InputError: If a file is not as published, or no reviewed product has a rank in the category.
    """
    amazon = settings.amazon
    assert amazon is not None
    faults: list[Fault] = []
    try:
        reviews = read_reviews(spark, amazon.reviews, validator)
    except InputError as error:
        faults += error.faults
    try:
        lines = read_products(spark, amazon.metadata, amazon.category, validator)
    except InputError as error:
        faults += error.faults
    if faults:
        raise InputError(faults)

    latest, products = _store_events(reviews.frame, lines.frame, materialize)
    if reviews.unnamed:
        latest = _product_second(latest, products)
    pairs = latest.join(products.select("product", "price", "rank", "lines"), "product", "left")
    is_edge = F.col("rank").isNotNull() if amazon.unranked == "drop" else F.lit(True)
    counts = count_everything(pairs, is_edge, products)
    if not counts["with_rank"]:
        raise InputError(_no_ranks(counts, amazon.category, lines.frame))

    edges = pairs.where(is_edge)
    ids = {"outcome_unit": F.col("reviewer"), "diversion_unit": F.col("product")}
    return Inputs(
        materialize("edges", as_table(edges, "edges", graph=F.lit("edges"), **ids, weight=F.lit(1.0))),
        materialize("diversion_units", _diversion_units(edges, products)),
        materialize("outcomes", _outcomes(edges)),
        amazon_metadata(counts, amazon, {REVIEWS: reviews.version, METADATA: lines.version}),
    )


def _store_events(reviews: DataFrame, lines: DataFrame, materialize: Materialize) -> tuple[DataFrame, DataFrame]:
    """One row for each reviewer and product, and one for each product, stored so that no file is read again."""
    newest = F.max(F.struct("time", "rating"))["rating"]
    latest = reviews.groupBy("reviewer", "product").agg(F.array(newest, F.count("*")).alias("values"))
    conflict = (F.min("price") != F.max("price")) | (F.min("rank") != F.max("rank"))
    products = lines.groupBy("product").agg(
        F.array(F.min("price"), F.min("rank"), F.count("*"), F.when(conflict, 1).otherwise(0)).alias("values"),
        F.array_distinct(F.flatten(F.collect_list("also_viewed"))).alias("texts"),
    )
    shared = {"diversion_unit": F.col("product"), "values": F.col("values")}
    of_reviews = as_table(latest, "events", use=F.lit(REVIEWS), outcome_unit=F.col("reviewer"), **shared)
    of_products = as_table(products, "events", use=F.lit(METADATA), texts=F.col("texts"), **shared)
    events = materialize("events", of_reviews.union(of_products))

    def restored(setting: str, renamed: str, *values: str) -> DataFrame:
        numbers = (f"`values`[{index}] as {name}" for index, name in enumerate(values))
        return events.where(F.col("use") == setting).selectExpr("diversion_unit as product", renamed, *numbers)

    return (
        restored(REVIEWS, "outcome_unit as reviewer", "rating", "copies"),
        restored(METADATA, "texts as also_viewed", "price", "rank", "lines", "conflict"),
    )


def _product_second(latest: DataFrame, products: DataFrame) -> DataFrame:
    """The ratings files have the reviewer first in 2014 and the product first in 2018. The metadata tells which."""
    ids = latest.select(F.posexplode(F.array("reviewer", "product")).alias("position", "product"))
    matches = dict(map(tuple, ids.join(products, "product", "left_semi").groupBy("position").count().collect()))
    if matches.get(0, 0) > matches.get(1, 0):
        return latest.selectExpr("reviewer as product", "product as reviewer", "rating", "copies")
    return latest


def _diversion_units(edges: DataFrame, products: DataFrame) -> DataFrame:
    viewed = products.select("product", F.explode("also_viewed").alias("other"))
    known = (
        viewed.join(products.select(F.col("product").alias("other")), "other", "left_semi").groupBy("product").count()
    )
    return as_table(
        edges.select("product", "rank").distinct().join(known, "product", "left"),
        "diversion_units",
        diversion_unit=F.col("product"),
        treatment=F.coalesce(1 / F.col("rank"), F.lit(0.0)),
        confounders=F.create_map(F.lit(AMAZON_CONFOUNDER), F.coalesce("count", F.lit(0)).cast("double")),
    )


def _outcomes(edges: DataFrame) -> DataFrame:
    spend, ratings = map(F.lit, AMAZON_METRICS)
    metrics = F.create_map(spend, F.coalesce(F.sum("price"), F.lit(0.0)), ratings, F.sum("rating"))
    totals = edges.groupBy("reviewer").agg(metrics.alias("metrics"))
    return as_table(totals, "outcomes", outcome_unit=F.col("reviewer"), metrics=F.col("metrics"))


def _no_ranks(counts: dict[str, float], category: str, lines: DataFrame) -> list[Fault]:
    """Why no edge has a treatment."""
    if not counts["pairs"]:
        return [Fault(REVIEWS, "holds no reviews")]
    faults = []
    if not counts["with_metadata"]:
        faults.append(
            Fault(REVIEWS, "has no product that is in the metadata", "Give both files of one category and year.")
        )
    if lines.where(F.col("rank").isNotNull()).take(1):
        problem = f"some products have a sales rank in `{category}`, but none of them is reviewed"
        return faults or [Fault("amazon.category", problem, "Give both files of one category and year.")]
    sizes = lines.select(F.explode("categories").alias("name")).groupBy("name").count()
    ranked = dict(map(tuple, sizes.orderBy(F.desc("count"), "name").take(_LISTED_CATEGORIES)))
    listed = "; ".join(f"{name} ({count:,})" for name, count in ranked.items())
    remedy = (
        f"{nearest(category, ranked)}The categories with ranks are: {listed}."
        if ranked
        else "None has one in any category."
    )
    return [*faults, Fault("amazon.category", f"no product has a sales rank in `{category}`", remedy)]
