"""What the name of a column or a file suggests. Values decide where they can, and names settle the rest."""

from __future__ import annotations

import re
from collections.abc import Collection


def _vocabulary(text: str) -> frozenset[str]:
    return frozenset(text.split())


BUYER = _vocabulary(
    "buyer customer cust user uid household shopper visitor member client guest rider passenger reviewer viewer "
    "listener reader player consumer purchaser subscriber eater student patient kunde cliente"
)
SELLER = _vocabulary(
    "seller product item sku listing merchant vendor shop store restaurant host driver courier movie film asin offer "
    "creator supplier provider advertiser article artist track hotel property stock"
)
ORDER = _vocabulary("order basket invoice transaction receipt cart booking purchase")
AMOUNT = _vocabulary("amount gmv revenue sales spend spent value total subtotal paid turnover fare gbv umsatz betrag")
NOT_AN_AMOUNT = _vocabulary("discount disc tax vat shipping fee refund coupon tip cost commission lifetime items")
PRICE = _vocabulary("price preis")
QUANTITY = _vocabulary("quantity qty units menge")
CALENDAR = _vocabulary("year month week day hour weekday line")
TIME = _vocabulary("time timestamp ts date datetime at epoch unix since")
EVENT_TIME = _vocabulary("order ordered created placed purchase purchased transaction event opened assigned timestamp")
NOT_AN_ENTRY = _vocabulary(
    "signup registered joined onboarded founded birth loaded ingested exported end until expires"
)
OTHER_TIME = NOT_AN_ENTRY | _vocabulary(
    "shipped ship shipping delivered delivery updated modified cancelled canceled returned refunded closed resolved"
)
ARM = _vocabulary("arm treatment treated variation")
MAYBE_ARM = _vocabulary("variant group bucket condition cohort cell assignment test flag enabled")
ASSIGNMENT = _vocabulary("assignment assignments arms experiment experiments variants allocation exposures treatments")
CONTROL = _vocabulary("control ctrl ctl holdout baseline untreated placebo off false no 0 kontrolle")
EXPERIMENT = _vocabulary("experiment test flag")
CHANCE = _vocabulary("probability propensity chance prob")
CLUSTER = _vocabulary("cluster")
BLOCK = _vocabulary("block stratum strata")
EARLIER = _vocabulary("before pre prior previous prev baseline earlier")
SEGMENT = _vocabulary("country region platform device os gender age language locale")
UNWANTED = _vocabulary(
    "ticket tickets complaint complaints refund refunds return returns cancellation cancellations chargeback "
    "chargebacks dispute disputes error errors crash crashes churn churned"
)

_OF_AN_ID = _vocabulary("id key no nr num number code uuid guid hash")
_OF_MONEY = _vocabulary("eur usd gbp chf jpy cents net gross local in")


def words(name: str) -> list[str]:
    """The words of a name in lower case, such as `user` and `id` for `userId`."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def mentions(name: str, vocabulary: Collection[str]) -> bool:
    """Whether any word of the name is one of these."""
    return any(word in vocabulary for word in words(name))


def denotes(name: str, vocabulary: Collection[str]) -> bool:
    """Whether the name is that of such a thing. `customer_id` denotes a customer, and `customer_country` does not."""
    return any({word, word.removesuffix("id")} & set(vocabulary) for word in _telling(name)[-1:])


def is_id(name: str) -> bool:
    """Whether the name ends as those of ids do."""
    return any(word in _OF_AN_ID for word in words(name)[-1:])


def are_alike(one: str, other: str) -> bool:
    """Whether two names differ only in how they are spelled, as `seller_id` and `Seller` do."""
    return _telling(one) == _telling(other) != []


def slug(name: str, otherwise: str) -> str:
    """The name as that of a metric, or `otherwise` if it has no words."""
    return "_".join(words(name))[:60] or otherwise


def _telling(name: str) -> list[str]:
    return [word for word in words(name) if word not in _OF_AN_ID and word not in _OF_MONEY]
