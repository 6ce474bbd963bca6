"""The stored rows that a report is drawn from."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class Tables:
    estimates: pd.DataFrame
    dose_response: pd.DataFrame
    checks: pd.DataFrame
    summaries: pd.DataFrame
    runs: pd.DataFrame
    history: pd.DataFrame
