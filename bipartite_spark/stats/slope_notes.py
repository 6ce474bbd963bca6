"""What `marginal` means for each estimator, as the last sentence of its row's `note`.

All of them are one number if the response is a straight line with one slope for every unit. Otherwise they differ.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from bipartite_spark.estimators import EXACT, Form

if TYPE_CHECKING:
    import pandas as pd

_MEAN = "Mean slope: every unit counts equally."
_BETWEEN_LEVELS = "Mean slope between two exposures: every unit with edges counts equally."
_BY_STRENGTH = "Weighted slope: a unit counts by its strength."
_BY_VARIATION = "Weighted slope: a unit counts by how much its exposure varies."
_BY_WEIGHTS = "Weighted slope: a unit counts by its weight and by how much its exposure varies."
_COEFFICIENT = "Coefficient of exposure: the other terms in exposure are left out, so it is not a mean slope."

_CORRECTED = {
    "erl": _BY_STRENGTH,
    **dict.fromkeys(("naive", "tsls"), _BY_VARIATION),
    **dict.fromkeys(("ipw", "ipw_boost", "dd_tsls"), _BY_WEIGHTS),
    **dict.fromkeys(("model", "gam", "dd_gam"), _MEAN),
    **dict.fromkeys(EXACT, _BETWEEN_LEVELS),
}
_NOTES = {
    "corrected": _CORRECTED,
    "published": _CORRECTED | dict.fromkeys(("model", "gam", "dd_gam"), _COEFFICIENT),
}


def add_slope_notes(estimates: list[dict[str, Any]], form: Form) -> None:
    """End the note of each marginal effect that has a number with the kind of slope that it is."""
    for row in estimates:
        if row["effect"] == "marginal" and row["status"] != "not_estimable":
            row["note"] = f"{row.get('note') or ''} {_NOTES[form][row['estimator']]}".strip()


def without_slope_notes(estimates: pd.DataFrame) -> pd.DataFrame:
    """The estimates with only the notes that call for a reader's attention, for the terminal and the report."""

    def remark(note: object) -> str | None:
        text = note if isinstance(note, str) else ""
        for sentence in (*_CORRECTED.values(), _COEFFICIENT):
            text = text.removesuffix(sentence)
        return text.strip() or None

    return estimates.assign(note=estimates.note.map(remark).astype(object))
