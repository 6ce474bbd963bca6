"""`Settings`: the keys of `fields`, checked against `rules` whenever an object is made.

Every door of the package takes one, and `loading` makes one from a file or a dict.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from pydantic import ValidationError, ValidationInfo, model_validator

from bipartite_spark.errors import InputError
from bipartite_spark.settings.fields import AMAZON_CONFOUNDER, AMAZON_METRICS, CatalogOutput, Engine, SettingsFields
from bipartite_spark.settings.files import extended
from bipartite_spark.settings.inputs import Edges
from bipartite_spark.settings.messages import explain
from bipartite_spark.settings.rules import conflicts

__all__ = ["AMAZON_CONFOUNDER", "AMAZON_METRICS", "CatalogOutput", "Engine", "Settings"]


class Settings(SettingsFields):
    """Everything that describes one analysis, checked when it is made.

    The keyword arguments are the keys of a settings file, which docs/settings.md lists. A block may be given as a dict.

    Raises:
        InputError: With every fault in the settings.

    Example:
        ```python
        settings = bp.Settings(
            name="checkout-badge",
            edges={"source": "visits.csv", "outcome_unit": "buyer", "diversion_unit": "seller"},
            assignment={"source": "arms.csv", "diversion_unit": "seller", "treatment": "treated", "probability": 0.5},
            outcomes={"source": "buyers.csv", "outcome_unit": "buyer", "metrics": ["spend"]},
        )
        ```
    """

    @model_validator(mode="wrap")
    @classmethod
    def _all_faults_together(cls, given: Any, validate: Callable[[Any], Settings], info: ValidationInfo) -> Settings:
        if not isinstance(given, Mapping):
            return validate(given)
        given = _with_inherited_edges(extended(given))
        only_plans = given.get("plan") is not None and given.get("assignment") is None
        planning = (info.context or {}).get("planning", only_plans)
        try:
            settings = validate(given)
        except ValidationError as error:
            # The blocks that are sound can still conflict with each other.
            faults, unsound = explain(error, cls, given)
            settings = validate({"name": "unnamed"} | {key: given[key] for key in given if key not in unsound})
            raise InputError(faults + conflicts(settings, planning, unsound)) from None
        if faults := conflicts(settings, planning):
            raise InputError(faults)
        return settings


def _with_inherited_edges(given: Mapping[str, Any]) -> Mapping[str, Any]:
    """The settings with each key that `realized_edges` leaves out taken from `edges`."""
    edges, realized = given.get("edges"), given.get("realized_edges")
    edges, realized = (block.given() if isinstance(block, Edges) else block for block in (edges, realized))
    if not (isinstance(edges, Mapping) and isinstance(realized, Mapping)):
        return given
    inherited = {key: value for key, value in edges.items() if key in Edges.model_fields and value is not None}
    return {**given, "realized_edges": inherited | dict(realized)}
