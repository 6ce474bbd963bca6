"""Synthetic reviews and product metadata, in the format of Amazon's 2014 files.

The `reviews` demo and the Amazon notebook use them in place of the real files. They have the real files' quirks, such
as repeated reviews and missing prices.
"""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

_REVIEWERS, _PRODUCTS = 4000, 600
_CATEGORY = "Garden & Pets"
_FIRST_DAY, _DAY = 1_262_304_000, 86_400


def write_reviews(folder: str | Path, seed: int = 0) -> dict[str, Any]:
    """Write a file of reviews by 4,000 reviewers, and one of metadata on 600 products.

    Reviewers of many products have more exposure, more also-viewed items and larger sums, so the naive estimate is
    mostly confounding. A better rank itself raises a product's ratings and price a little.

    Args:
        folder: Where to write them. It is made if need be, and files of the same names are replaced.
        seed: The same seed gives the same files.

    Returns:
        The settings' block `amazon`: `category`, and the paths `reviews` and `metadata` relative to the folder.

    Example:
        ```python
        from pathlib import Path
        bp.write_reviews(Path("reviews"))["category"]  # 'Garden & Pets'
        ```
    """
    random = np.random.default_rng(seed)
    ranks = random.permutation(_PRODUCTS) + 20
    appeal = 1 - (ranks - ranks.min()) / _PRODUCTS
    asins = [f"B{number:09d}" for number in range(_PRODUCTS)]
    # As in the published files, some products have no line and some have two.
    products = [_product(index, asins, int(ranks[index]), appeal[index], random) for index in range(_PRODUCTS - 12)]
    products += products[:5]

    popularity = ranks**-0.5 / np.sum(ranks**-0.5)
    reviews = []
    for reviewer, degree in enumerate(np.minimum(random.geometric(0.3, _REVIEWERS), 40)):
        for product in random.choice(_PRODUCTS, degree, replace=False, p=popularity):
            reviews.append(
                {
                    "reviewerID": f"A{reviewer:012d}",
                    "asin": asins[product],
                    "reviewText": 'Synthetic, with "quotes", commas and a\nline break.',
                    "overall": float(1 + random.binomial(4, 0.6 + 0.3 * appeal[product])),
                    "unixReviewTime": _FIRST_DAY + _DAY * int(random.integers(1600)),
                }
            )
    reviews += [{**review, "overall": 1.0, "unixReviewTime": _FIRST_DAY - _DAY} for review in reviews[:20]]

    files = {"reviews": "reviews_Garden_and_Pets.json", "metadata": "meta_Garden_and_Pets.json"}
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / files["reviews"]).write_text("".join(f"{json.dumps(review)}\n" for review in reviews), encoding="utf-8")
    (folder / files["metadata"]).write_text("".join(f"{product!a}\n" for product in products), encoding="utf-8")
    return {**files, "category": _CATEGORY}


def _product(index: int, asins: list[str], rank: int, appeal: float, random: np.random.Generator) -> dict[str, Any]:
    product: dict[str, Any] = {
        "asin": asins[index],
        "title": f"Café dog's bowl no. {index}",
        "categories": [[_CATEGORY]],
    }
    if index % 20:
        product["price"] = round(float(random.lognormal(2.5 + 0.3 * appeal, 0.5)), 2)
    if index % 40 == 1:
        product["salesRank"] = {}
    elif index % 40 == 2:
        product["salesRank"] = {"Home &amp; Kitchen": rank}
    elif index % 40 != 3:
        product["salesRank"] = {_CATEGORY.replace("&", "&amp;") if index % 2 else _CATEGORY: rank}
    if viewed := [asins[other] for other in random.choice(len(asins), random.poisson(2 + 8 * appeal))]:
        product["related"] = {"also_viewed": [*viewed, "B999999999"]}
    return product
