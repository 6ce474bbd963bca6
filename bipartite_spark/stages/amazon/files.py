"""Amazon's review and metadata files as rows, parsed by Spark's tasks. `stage` builds its tables from them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.settings.inputs import Source
from bipartite_spark.sources.files.batches import BatchLayout, FaultKind, RowFault, row_rules
from bipartite_spark.sources.files.listing import describe
from bipartite_spark.sources.files.scanning import Batches, for_each_file, scan_text
from bipartite_spark.sources.formats.json_lines import json_head
from bipartite_spark.sources.formats.json_rows import text_lines
from bipartite_spark.sources.reading import locate, read_source
from bipartite_spark.sources.table import SourceTable
from bipartite_spark.sources.validation import ValidationRule, Validator
from bipartite_spark.stages.amazon.metadata import parse_product

REVIEWS, METADATA = "amazon.reviews", "amazon.metadata"

_NAMES = {
    "reviewer": ("reviewerID", "user_id"),
    "product": ("parent_asin", "asin"),
    "rating": ("overall", "rating"),
    "time": ("unixReviewTime", "timestamp"),
}
_TEXTS = pa.list_(pa.string())
_PRODUCT = BatchLayout(
    pa.schema(
        {
            "product": pa.string(),
            "price": pa.float64(),
            "rank": pa.float64(),
            "categories": _TEXTS,
            "also_viewed": _TEXTS,
        }
    )
)
_NOT_A_PRODUCT = (
    "has lines that are not a JSON object or Python dict with an `asin` or `parent_asin`",
    "Give a metadata file as published. If its download was cut short, fetch it again.",
)


@dataclass(frozen=True)
class AmazonRows:
    """The validated rows of one file, and the version of it that was read."""

    frame: DataFrame
    version: str
    unnamed: bool = False
    """Whether the file has no header, so that `reviewer` and `product` may be the other way round."""


def read_reviews(spark: SparkSession, source: Source, validator: Validator) -> AmazonRows:
    """Each review's `reviewer`, `product`, `rating` and `time`, from a reviews or ratings file of any year.

    Raises:
        InputError: If the file lacks one of these.
    """
    table = _open_reviews(spark, source)
    unnamed = table.columns == [f"_c{position}" for position in range(len(_NAMES))]
    if unnamed:
        names = dict(zip(_NAMES, table.columns, strict=True))
    else:
        names = {role: name for role, choices in _NAMES.items() for name in choices[::-1] if name in table.columns}
    if absent := [" or ".join(choices) for role, choices in _NAMES.items() if role not in names]:
        remedy = f"Give a reviews or ratings file as published. This one has {', '.join(table.columns[:20])}."
        raise InputError(Fault(REVIEWS, f"has no {'; no '.join(absent)}", remedy))
    readers = {"reviewer": table.identifier, "product": table.identifier, "rating": table.number, "time": table.number}
    fields = {role: read(names[role], REVIEWS) for role, read in readers.items()}
    rating = fields["rating"]
    empty = rating.value.isNull()
    for rule in rating.rules:
        empty &= ~rule.broken.eqNullSafe(True)
    unrated = ValidationRule(
        REVIEWS, "has reviews without a rating", "Remove those lines.", empty, fields["reviewer"].value
    )
    rules = [*table.rules, *(rule for field in fields.values() for rule in field.rules), unrated]
    rows = validator.check(table.frame, rules).select(*(field.value.alias(role) for role, field in fields.items()))
    return AmazonRows(rows, table.version, unnamed)


def read_products(spark: SparkSession, source: Source, category: str, validator: Validator) -> AmazonRows:
    """Each metadata line's `product`, `price`, `rank` in the category, ranked `categories` and `also_viewed`."""
    if source.path and locate(spark, source, METADATA)[2] == "json":
        products, version = _products_in_files(spark, source, category)
    else:
        table = read_source(spark, source, METADATA)
        record = F.to_json(F.struct(*(F.expr(cell.sql).alias(cell.name) for cell in table.cells)))

        def parse(batches: Iterable[pa.RecordBatch]) -> Batches:
            return (_products(batch.column(0).to_pylist(), category) for batch in batches)

        lines = validator.check(table.frame, table.rules).select(record.alias("line"))
        products, version = lines.mapInArrow(parse, _PRODUCT.spark_schema()), table.version
    return AmazonRows(validator.check(products, row_rules(METADATA, {FaultKind.MALFORMED: _NOT_A_PRODUCT})), version)


def _products_in_files(spark: SparkSession, source: Source, category: str) -> tuple[DataFrame, str]:
    origin, files, _, stated = locate(spark, _with_defaults(source, encoding="utf-8"), METADATA)
    heads = list(for_each_file(origin, files, lambda position: json_head(origin, files[position], 1, stated.encoding)))
    styles = [head.style for head in heads]

    def parse(position: int, pieces: Iterable[bytes]) -> Batches:
        return (_products(text_lines(block), category) for block in styles[position].blocks(pieces))

    return scan_text(origin, files, _PRODUCT, parse, [head.splittable for head in heads]), describe(files)


def _products(lines: list[str], category: str) -> pa.RecordBatch:
    products = list(map(parse_product, lines))
    rows = [
        (each.asin, each.price, each.rank_in(category), list(each.ranks), each.also_viewed)
        if each
        else (None, None, None, [], [])
        for each in products
    ]
    columns = [pa.array([row[at] for row in rows], kind) for at, kind in enumerate(_PRODUCT.cells.types)]
    faults = [RowFault(at, FaultKind.MALFORMED, line) for at, line in enumerate(lines) if products[at] is None]
    return _PRODUCT.batch(columns, len(lines), faults)


def _is_used(column: str) -> bool:
    return any(column in choices for choices in _NAMES.values())


def _with_defaults(source: Source, **options: str) -> Source:
    stated = {key.lower() for key in source.options}
    return source.model_copy(update={"options": {k: v for k, v in options.items() if k not in stated} | source.options})


def _open_reviews(spark: SparkSession, source: Source) -> SourceTable:
    kind = source.path and locate(spark, source, REVIEWS)[2]
    if kind == "json":
        # Reviews' own text holds replacement characters, which are no sign of a wrong encoding.
        source = _with_defaults(source, encoding="utf-8")
    table = read_source(spark, source, REVIEWS, _is_used)
    if kind in ("csv", "tsv") and not set(table.columns) & set(_NAMES["rating"]):
        return read_source(spark, _with_defaults(source, header="false"), REVIEWS)
    return table
