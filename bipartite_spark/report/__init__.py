"""The HTML report and its figures, made from a run's stored tables alone.

`Result` fills a `Tables` and passes it to `write_report` or `Plots`. `sections/` decides what the report says,
`figures/` draws, and `page.py` turns both into HTML. What they need to know of an estimator, a check or a kind of
metric comes from the tables in `estimators.py`, `checks.py` and `metrics.py`.
"""

from bipartite_spark.report import formatting
from bipartite_spark.report.document import notebook_summary, write_report
from bipartite_spark.report.figures.plots import Plots
from bipartite_spark.report.tables import Tables

__all__ = ["Plots", "Tables", "formatting", "notebook_summary", "write_report"]
