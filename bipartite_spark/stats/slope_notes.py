"""What `marginal` means for each estimator, as the last sentence of its row's `note`.

`analysis` adds the sentence, from the table of estimators, so that it is stored with the number. The terminal and the
report take it off again.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from bipartite_spark.estimators import ESTIMATORS, Form, SlopeKind

if TYPE_CHECKING:
    import pandas as pd


def add_slope_notes(estimates: list[dict[str, Any]], form: Form) -> None:
    """End the note of each marginal effect that has a number with the kind of slope that it is."""
    for row in estimates:
        if row["effect"] == "marginal" and row["status"] != "not_estimable":
            slope = ESTIMATORS[row["estimator"]].slope_in(form)
            assert slope is not None, f"the table of estimators gives no kind of slope for {row['estimator']}"
            row["note"] = f"{row.get('note') or ''} {slope.value}".strip()


def without_slope_notes(estimates: pd.DataFrame) -> pd.DataFrame:
    """The estimates with only the notes that call for a reader's attention, for the terminal and the report."""

    def remark(note: object) -> str | None:
        text = note if isinstance(note, str) else ""
        for slope in SlopeKind:
            text = text.removesuffix(slope.value)
        return text.strip() or None

    return estimates.assign(note=estimates.note.map(remark).astype(object))
