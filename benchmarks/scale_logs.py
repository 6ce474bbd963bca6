"""Synthetic logs of any size for the scale benchmarks, written as Parquet in pieces."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

EFFECT = 10.0
_UNITS_IN_A_FILE = 500_000


@dataclass(frozen=True)
class Logs:
    """Every unit has an edge. Item k's popularity is proportional to (k + 10)^−tail."""

    edges: int
    units: int
    items: int
    tail: float = 0.9
    weighted: bool = True
    metrics: int = 2
    skewed: bool = False
    """Gives one item 30% of the edges, and one unit a million."""
    periods: int = 0
    """Makes the `units` rows of a buyer and a week, with this many weeks for each buyer."""

    def write(self, root: Path) -> Path:
        """The folder that holds `edges`, `arms` and `outcomes`. It is reused if it is there."""
        folder = root / "-".join(map(str, vars(self).values()))
        if (folder / "arms").exists():
            return folder
        random = np.random.default_rng(0)
        treated = random.integers(0, 2, self.items)
        popularity = np.cumsum(np.arange(10, self.items + 10) ** -self.tail)
        for first in range(0, self.units, _UNITS_IN_A_FILE):
            count = min(_UNITS_IN_A_FILE, self.units - first)
            degree = random.geometric(self.units / (self.edges - 1_000_000 * self.skewed), count)
            degree[0] += 1_000_000 * (self.skewed and first == 0)
            unit = random.permutation(np.repeat(np.arange(count), degree))
            item = np.searchsorted(popularity, random.random(len(unit)) * popularity[-1])
            if self.skewed:
                item[random.random(len(unit)) < 0.3] = 0
            weight = random.lognormal(0, 0.5, len(unit)) if self.weighted else np.ones(len(unit))
            _save(folder / "edges", first, {**self._keys(first + unit), "item": item, "weight": weight})
            exposure, strength = np.bincount(unit, weight * treated[item]), np.bincount(unit, weight)
            earlier = random.normal(size=count)
            mean = EFFECT * exposure + 5 * strength + 3 * earlier
            metrics = {f"metric_{k}": mean + random.normal(0, 10, count) for k in range(self.metrics)}
            sums = {"exposure": exposure, "strength": strength, "outcome": metrics["metric_0"]}
            _save(folder / "outcomes", first, {**self._keys(first + np.arange(count)), "earlier": earlier, **metrics})
            if self.units < 1_000_000:
                _save(folder / "units", first, sums)
        _save(folder / "arms", 0, {"item": np.arange(self.items), "treated": treated})
        return folder

    def _keys(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        return {"buyer": rows // self.periods, "week": rows % self.periods} if self.periods else {"buyer": rows}


def _save(folder: Path, part: int, columns: dict[str, np.ndarray]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), folder / f"{part}.parquet")
