"""The HTML report and its figures, from the stored tables alone."""

from bipartite_spark.report import formatting
from bipartite_spark.report.document import notebook_summary, write_report
from bipartite_spark.report.figures.plots import Plots
from bipartite_spark.report.tables import Tables

__all__ = ["Plots", "Tables", "formatting", "notebook_summary", "write_report"]
