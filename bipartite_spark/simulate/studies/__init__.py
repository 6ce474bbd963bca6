"""`bipartite study`: many simulated experiments, and how the estimators score on them.

`running.py` leads: `cases.py` says what to simulate, `measuring.py` runs the estimators on a draw, `draws.py` computes
and stores the draws, `scoring.py` scores them, and `pages.py` hands the scores to `report/studies/`.
"""

from bipartite_spark.simulate.studies.running import run_study

__all__ = ["run_study"]
