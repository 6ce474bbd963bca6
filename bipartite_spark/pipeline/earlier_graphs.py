"""Finding, in the output, the graph that an earlier run built from the same settings and the same source."""

from __future__ import annotations

import json
import logging
from dataclasses import dataclass
from typing import Any

from bipartite_spark.settings import Settings
from bipartite_spark.stages.edges.reuse import EarlierGraph
from bipartite_spark.stages.inputs import Inputs
from bipartite_spark.storage.run import Run

_PLANNED = "graph = 'edges'"

_log = logging.getLogger(__name__)


@dataclass
class GraphFinder:
    """Serves the `edges` stage of one run."""

    run: Run
    taken_from: str | None = None
    """The id of the run whose graph was found."""

    def find(self, fingerprint: str) -> EarlierGraph | None:
        """Store the newest graph with this fingerprint as the run's own, unless its rows are no longer all there."""
        for start in self.run.earlier_starts():
            details = json.loads(start["details"])
            if details["facts"].get("graph_fingerprint") != fingerprint:
                continue
            expected = details["graph_rows"]
            try:
                rows = self.run.take_over(
                    "edges", start, None if expected == start["row_counts"]["edges"] else _PLANNED
                )
                is_whole = rows.count() == expected
            except Exception as error:  # Its files may be deleted at any moment. The source is still there.
                _log.debug("The graph of run %s could not be read: %r", start["run_id"], error)
                return None
            self.taken_from = start["run_id"] if is_whole else None
            return EarlierGraph(rows, details["facts"]["graph_days"]) if is_whole else None
        return None

    def details(self, inputs: Inputs, settings: Settings, edges: int) -> dict[str, Any]:
        """What the stage's row in `runs` records, given the number of rows in its table `edges`."""
        if not inputs.metadata.graph_fingerprint:
            return {}
        rows = inputs.edges.where(_PLANNED).count() if settings.realized_edges else edges
        return {"graph_rows": rows, "graph_from": self.taken_from}
