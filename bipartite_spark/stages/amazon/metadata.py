"""Parses one line of Amazon's product metadata, in the 2014, 2018 or 2023 format.

`files` calls `parse_product` in Spark's tasks. Nothing here runs the text it reads.
"""

from __future__ import annotations

import ast
import html
import json
import re
import warnings
from dataclasses import dataclass
from typing import Any

_AMOUNT = r"\$?\s?((?:[0-9]{1,3}(?:,[0-9]{3}){1,3}|[0-9]{1,12})(?:\.[0-9]{1,12})?)"
_PRICE = re.compile(rf"(?:from )?{_AMOUNT}(?:\s?[-–]\s?{_AMOUNT})?")
# Some 2018 files have lost their spaces: 1,234inClothing,ShoesJewelry(
_RANK = re.compile(r">?#?([0-9]{1,3}(?:,[0-9]{3}){1,3}|[0-9]{1,12}) ?(?:Paid )?in ?([^(>]+)(?:\(.*)?")


@dataclass(frozen=True)
class Product:
    """What the recipe needs of one product."""

    asin: str
    price: float | None
    ranks: dict[str, int]
    """The sales rank in each top-level category."""
    also_viewed: list[str]

    def rank_in(self, category: str) -> int | None:
        """The best sales rank in a category, whatever its case and punctuation, or None."""
        wanted = _category_key(category)
        return min((rank for name, rank in self.ranks.items() if _category_key(name) == wanted), default=None)


def parse_product(line: str) -> Product | None:
    """The product on a line, or None if the line is not a record with an id."""
    record = parse_record(line) or {}
    asin = record.get("parent_asin") or record.get("asin")
    if not _is_id(asin):
        return None
    viewed = record.get("also_view") or _as_record(record.get("related")).get("also_viewed")
    also_viewed = sorted({item.strip() for item in viewed if _is_id(item)}) if isinstance(viewed, list) else []
    return Product(str(asin).strip(), parse_price(record.get("price")), _ranks(record), also_viewed)


def parse_record(line: str) -> dict[Any, Any] | None:
    """A JSON object or, as in the 2014 files, a Python dict of literals. Anything else is None."""
    try:
        record = json.loads(line, strict=False)
    except (ValueError, RecursionError):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # descriptions hold backslashes that are no escapes
                record = ast.literal_eval(line.strip())
        except (ValueError, SyntaxError, TypeError, OverflowError, MemoryError, RecursionError):
            return None
    return record if isinstance(record, dict) else None


def parse_price(value: Any) -> float | None:
    """A price in dollars, with a range at its midpoint. The debris of a web page is None."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value) if 0 <= value < 1e12 else None
    match = _PRICE.fullmatch(value.strip()) if isinstance(value, str) else None
    if not match:
        return None
    ends = [float(end.replace(",", "")) for end in match.groups() if end]
    return sum(ends) / len(ends)


def parse_ranks(value: Any) -> dict[str, int]:
    """Ranks by category, from a map (2014), or from a sentence or a list of them (2018).

    "Top 100" and a rank in a sub-category, such as "#7 in Gift Cards > Kids", are not ranks.
    """
    if isinstance(value, dict):
        pairs = [(_unescaped(name), rank) for name, rank in value.items() if isinstance(name, str)]
    else:
        sentences = [
            _unescaped(text) for text in (value if isinstance(value, list) else [value]) if isinstance(text, str)
        ]
        matches = filter(None, map(_RANK.fullmatch, sentences))
        pairs = [(match[2].strip(), int(match[1].replace(",", ""))) for match in matches]
    return {
        name: int(rank)
        for name, rank in pairs
        if name and isinstance(rank, int | float) and not isinstance(rank, bool) and 1 <= rank < 1e12
    }


def _ranks(record: dict[Any, Any]) -> dict[str, int]:
    ranks = parse_ranks(record.get("salesRank")) | parse_ranks(record.get("rank"))
    # In 2023 sub-categories follow the top-level one in the same map, with nothing to mark them.
    main = _category_key(str(record.get("main_category")))
    listed = parse_ranks(_as_record(record.get("details")).get("Best Sellers Rank"))
    top = {name: rank for index, (name, rank) in enumerate(listed.items()) if index == 0 or _category_key(name) == main}
    return top | ranks


def _as_record(value: Any) -> dict[Any, Any]:
    if isinstance(value, str):
        value = parse_record(value)
    return value if isinstance(value, dict) else {}


def _is_id(value: Any) -> bool:
    return isinstance(value, str) and value.isprintable() and bool(value.strip())


def _unescaped(text: str) -> str:
    # No category is this long, and a longer numeric entity would pass Python's limit on digits.
    plain = html.unescape(html.unescape(text[:1000]))
    return " ".join(plain.encode(errors="replace").decode().split())


def _category_key(name: str) -> str:
    return re.sub(r"[\W_]", "", _unescaped(name).casefold())
