"""What the demos' modules share: ids, CSV and settings files, and the truth of a straight-line response."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from bipartite_spark.stats.numerics.arrays import Array


def linear_truth(marginal: float, strength: Array, baseline: Array) -> dict[tuple[str, str], float]:
    """Work out the true effects on `spend`, if it rises by the same amount with each unit of exposure.

    Args:
        marginal: That amount.
        strength: Each row's total weight of edges, which is its exposure with everything treated.
        baseline: Each row's spend with nothing treated.

    Returns:
        The value of each (metric, effect), as in `Demo.truth`.
    """
    launch = marginal * float(strength.mean())
    effects = {"marginal": marginal, "launch": launch, "relative": launch / float(baseline.mean())}
    return {("spend", effect): value for effect, value in effects.items()}


def ids(prefix: str, numbers: Array) -> Array:
    """Turn numbers into ids such as "b17"."""
    return np.char.add(prefix, numbers.astype(str))


def write_csv(file: Path, **columns: Array) -> None:
    """Write named columns as a CSV file, with fractions to two decimals."""
    pd.DataFrame(columns).to_csv(file, index=False, float_format="%.2f")


def write_arms(folder: Path, treated: Array) -> None:
    """Write `arms.csv`, which says whether each seller is treated."""
    write_csv(folder / "arms.csv", seller_id=ids("s", np.arange(len(treated))), treated=treated.astype(int))


def write_config(folder: Path, text: str) -> Path:
    """Write `config.yaml`, and return its path."""
    file = folder / "config.yaml"
    file.write_text(text, encoding="utf-8")
    return file
