"""`bipartite study`: many simulated experiments, and how the estimators score on them."""

from bipartite_spark.simulate.studies.running import run_study

__all__ = ["run_study"]
