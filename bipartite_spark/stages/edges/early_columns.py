"""Finding a mistyped column in local files before a local Spark starts, which takes ten times as long as looking.

Whatever this cannot tell, such as a name inside SQL or a key of JSON, the `edges` stage finds once the engine is up.
"""

from __future__ import annotations

from typing import Any

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.settings import Settings
from bipartite_spark.sources.reading import local_column_names
from bipartite_spark.sources.table import SourceColumn, SourceTable
from bipartite_spark.sources.values.spelling import Spelling

_NAME_COLUMNS = ("time", "outcome_unit", "diversion_unit", "period", "weight", "treatment", "cluster", "block")
_LIST_COLUMNS = ("confounders", "covariates", "segments", "metrics")


def refuse_missing_columns(settings: Settings) -> None:
    """Raise `InputError` if the header of a local source lacks a column that a setting names. No engine is used."""
    faults: list[Fault] = []
    no_rows: Any = None
    for block, section in settings.source_blocks.items():
        if (names := local_column_names(section.source)) is None:
            continue
        header = SourceTable(no_rows, "", [SourceColumn(name, "", "string", Spelling()) for name in names])
        given = dict(section)
        named = [(key, given[key]) for key in _NAME_COLUMNS if isinstance(given.get(key), str)]
        named += [(key, name) for key in _LIST_COLUMNS if isinstance(given.get(key), tuple) for name in given[key]]
        for key, name in named:
            try:
                header.find(name, f"{block}.{key}")
            except InputError as error:
                faults += error.faults
    if faults:
        raise InputError(faults)
