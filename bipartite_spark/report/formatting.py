"""Numbers and names as text, the same way in the terminal, the report and a plan's page.

A missing number is a dash, and a negative one has a true minus sign.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable

MISSING = "–"
_MINUS = "−"
_MOST_DIGITS = 7
_SCALES = ((1e12, "trillion"), (1e9, "billion"), (1e6, "million"))


def is_number(value: float | None) -> bool:
    """Whether a value is present and finite."""
    return value is not None and math.isfinite(value)


def number(value: float | None, digits: int = 3, *, signed: bool = False) -> str:
    """Write a number to a few significant digits: 0.0123, 12.3, 12,300, 12.3 million.

    Args:
        value: The number. None and NaN give a dash.
        digits: How many significant digits to show.
        signed: Whether a positive number gets a plus sign.
    """
    if value is None or math.isnan(value):
        return MISSING
    if value == 0:
        return "0"
    sign = _MINUS if value < 0 else "+" if signed else ""
    if math.isinf(value):
        return f"{sign}∞"
    scientific = f"{abs(value):.{digits - 1}e}"
    size, exponent = float(scientific), int(scientific.partition("e")[2])
    if not -5 <= exponent < 15:
        return sign + scientific.replace("-", _MINUS)
    for scale, word in _SCALES:
        if size >= scale:
            return f"{sign}{number(size / scale, digits)} {word}"
    return f"{sign}{size:,.{max(digits - 1 - exponent, 0)}f}"


def count(value: float | None) -> str:
    """Write a whole number in full, with commas between thousands."""
    return f"{value:,.0f}" if is_number(value) else MISSING


def percent(share: float | None, decimals: int = 1, *, signed: bool = False) -> str:
    """Write a share as a percentage. One that is not zero never reads as zero.

    Args:
        share: The share, where 1 is 100%. None and NaN give a dash.
        decimals: How many decimals to show.
        signed: Whether a positive share gets a plus sign.
    """
    if share is None or not is_number(share):
        return number(share, signed=signed)
    if abs(100 * share) < 10.0**-decimals or abs(share) >= 100:
        return number(100 * share, 1 if abs(share) < 1 else 3, signed=signed) + "%"
    return f"{100 * share:{'+' if signed else ''},.{decimals}f}%".replace("-", _MINUS)


def level(share: float) -> str:
    """A confidence level: 95%, 97.5%."""
    return f"{100 * share:.6g}%"


def p_value(value: float | None) -> str:
    """Write a p-value to three decimals, or as "<0.001"."""
    if value is None or not is_number(value):
        return MISSING
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def estimate_and_ends(estimate: float, low: float, high: float, *, relative: bool = False) -> tuple[str, str, str]:
    """Write an effect and the ends of its interval, signed, with enough digits to tell them apart.

    Args:
        estimate: The effect.
        low: The interval's lower end, or NaN.
        high: Its upper end, or NaN.
        relative: Whether they are shares, to be written as percentages.

    Returns:
        The estimate, the lower end and the upper end.
    """
    width = high - low if is_number(low) and is_number(high) and high > low else math.nan
    if relative:
        decimals = 1 if math.isnan(width) else min(max(-math.floor(math.log10(100 * width)), 1), _MOST_DIGITS)
        shown = [percent(value, decimals, signed=True) for value in (estimate, low, high)]
    else:
        digits = 3
        if is_number(estimate / width) and estimate:
            digits = min(max(math.floor(math.log10(abs(estimate) / width)) + 2, 3), _MOST_DIGITS)
        shown = [number(value, digits, signed=True) for value in (estimate, low, high)]
    return shown[0], shown[1], shown[2]


def plain(text: object, longest: int = 2000) -> str:
    """Put users' text on one line, without control characters. Beyond `longest`, its middle gives way to "…"."""
    line = re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", " ", str(text))
    if len(line) <= longest:
        return line
    tail = longest // 3
    return f"{line[: longest - tail - 1]}…{line[-tail:]}"


def listing(names: Iterable[str], most: int = 6) -> str:
    """Join names as in a sentence: "a, b and c", or "a, b and 7 more" if there are over `most`."""
    shown = [plain(name, 200) for name in names]
    if len(shown) > most:
        shown = [*shown[: most - 1], f"{len(shown) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))
