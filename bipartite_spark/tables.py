"""The schemas of the stored tables, which docs/tables.md describes.

Users' metric and column names are values or map keys, so no analysis changes a schema.
"""

from __future__ import annotations

FORMAT_VERSION = 1

RUN_COLUMNS = {"name": "string", "as_of": "date", "run_id": "string"}
"""The first columns of every stored table."""

CONTROL, TREATED = "control", "treated"
"""The arms of an assignment that is given as 0 and 1."""

MISSING_SEGMENT = "(missing)"
POOLED_SEGMENT = "(other)"
"""The segment of all values that are too small to say anything about."""

_NUMBERS = "map<string,double>"
_TEXTS = "map<string,string>"
_GROUP = {"metric": "string", "segment": "string", "arm": "string", "estimator": "string"}
_MEASUREMENTS = {
    "metrics": _NUMBERS,
    "earlier": _NUMBERS,
    "covariates": _NUMBERS,
    "categories": _TEXTS,
    "segments": _TEXTS,
}
_DETAILS = {
    "market": "string",
    "unit_weight": "double",
    "earlier_windows": "array<double>",
    "timeline": "array<double>",
}
_INTERVAL = dict.fromkeys(("estimate", "std_error", "ci_low", "ci_high", "level", "p_value"), "double")

COLUMNS: dict[str, dict[str, str]] = {
    # Rows of a source that is needed several times. They are deleted when the `edges` stage ends.
    "events": {
        "use": "string",
        "outcome_unit": "string",
        "diversion_unit": "string",
        "period": "string",
        "texts": "array<string>",
        "values": "array<double>",
        "amounts": "array<double>",
        "market": "string",
    },
    "edges": {
        "graph": "string",
        "outcome_unit": "string",
        "diversion_unit": "string",
        "period": "string",
        "weight": "double",
        "market": "string",
        "treated_weight": "double",
    },
    "diversion_units": {
        "diversion_unit": "string",
        "period": "string",
        "arm": "string",
        "treatment": "double",
        "probabilities": _NUMBERS,
        "cluster": "string",
        "block": "string",
        "confounders": _NUMBERS,
        "metrics": _NUMBERS,
        "earlier": _NUMBERS,
        "expected_treatment": "double",
        "treatment_variance": "double",
        "adopted": "double",
        "segments": _TEXTS,
    },
    "outcomes": {"outcome_unit": "string", "period": "string", "exposure": "double", **_MEASUREMENTS, **_DETAILS},
    "units": {
        "outcome_unit": "string",
        "period": "string",
        "exposure": "double",
        "strength": "double",
        "degree": "bigint",
        "exposure_stratum": "int",
        **_MEASUREMENTS,
        "confounders": _NUMBERS,
        "confounder_strata": "map<string,int>",
        "measured": "boolean",
        "squared_strength": "double",
        "realized_strength": "double",
        "covered_strength": "double",
        "arm_exposure": _NUMBERS,
        "planned_exposure": _NUMBERS,
        "expected_exposure": _NUMBERS,
        "own_variation": _NUMBERS,
        "link_keys": "array<bigint>",
        "link_weights": "array<double>",
        "link_probabilities": "array<double>",
        "realized_keys": "array<bigint>",
        "realized_weights": "array<double>",
        **_DETAILS,
        "exposure_variance": "double",
        "adopted_exposure": "double",
        "segment_strength": "array<double>",
        "segment_exposure": "array<double>",
        "segment_realized_strength": "array<double>",
    },
    "gps": {"model": "string", "segment": "string", "parameters": "string"},
    "estimates": {
        **_GROUP,
        "form": "string",
        "effect": "string",
        "estimate": "double",
        "std_error": "double",
        "ci_low": "double",
        "ci_high": "double",
        "level": "double",
        "p_value": "double",
        "p_adjusted": "double",
        "interval": "string",
        "units": "bigint",
        "headline": "boolean",
        "status": "string",
        "note": "string",
    },
    "timeline": {
        **_GROUP,
        "effect": "string",
        "span": "string",
        "start": "string",
        "until": "string",
        **_INTERVAL,
        "status": "string",
        "note": "string",
    },
    "contrasts": {
        **_GROUP,
        "side": "string",
        "versus": "string",
        "effect": "string",
        **_INTERVAL,
        "p_adjusted": "double",
        "units": "bigint",
        "status": "string",
        "note": "string",
    },
    "replicates": {**_GROUP, "form": "string", "effect": "string", "replicate": "int", "estimate": "double"},
    "dose_response": {
        **_GROUP,
        "form": "string",
        "exposure": "double",
        "estimate": "double",
        "ci_low": "double",
        "ci_high": "double",
        "reachable": "double",
    },
    "checks": {
        "check": "string",
        **_GROUP,
        "value": "double",
        "threshold": "double",
        "verdict": "string",
        "message": "string",
    },
    "summaries": {"summary": "string", "key": "string", "value": "double"},
    "runs": {
        "stage": "string",
        "label": "string",
        "started": "timestamp",
        "finished": "timestamp",
        "seconds": "double",
        "settings": "string",
        "input_versions": _TEXTS,
        "row_counts": "map<string,bigint>",
        "details": "string",
        "package_version": "string",
        "format_version": "int",
    },
    "plans": {
        "design": "string",
        "metric": "string",
        "detectable_effect": "double",
        "detectable_lift": "double",
        "power": "double",
        "delta": "double",
        "clusters": "bigint",
        "variance_floor": "double",
        "variance_ceiling": "double",
        "false_positive_rate": "double",
        "recommended": "boolean",
        "note": "string",
    },
    "plan_lengths": {
        "design": "string",
        "metric": "string",
        "weeks": "int",
        "expected_width": "double",
        "detectable_effect": "double",
        "detectable_lift": "double",
        "extrapolated": "boolean",
        "recommended": "boolean",
        "note": "string",
    },
    "assignments": {
        "diversion_unit": "string",
        "cluster": "string",
        "treatment": "int",
        "probability": "double",
        "block": "string",
        "design": "string",
    },
}
"""Each table's own columns, in order, with their Spark SQL types. A new column goes last, and old rows read as null."""

ON_REQUEST = ("timeline", "contrasts")
"""The result tables that a run writes only if it has rows for them."""


def schema(table: str) -> str:
    """The table's own columns as a DDL string."""
    return ", ".join(f"`{column}` {kind}" for column, kind in COLUMNS[table].items())
