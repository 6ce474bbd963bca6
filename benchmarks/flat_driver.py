"""What Spark's driver receives while it estimates, against the number of tasks. It needs Apache Spark.

python benchmarks/flat_driver.py [--estimators NAME,...] TASKS...

The data is small, with 5 metrics and 10 segments, since a task's totals have one size however many rows it has.
"""

import argparse
import resource

import numpy as np
import pandas as pd

import bipartite_spark as bp
from bipartite_spark.spark.passes import payloads
from bipartite_spark.spark.passes.pickling import packed
from bipartite_spark.spark.session import start_spark
from bipartite_spark.stages.estimation import Estimation
from bipartite_spark.stages.inputs import UnitTable

BUYERS, SELLERS = 40_000, 2_000
METRICS = [f"metric_{number}" for number in range(5)]


def settings(estimators: list[str] | str) -> dict[str, object]:
    random = np.random.default_rng(0)
    visits = pd.DataFrame({"buyer": np.repeat(np.arange(BUYERS), 3), "seller": random.integers(0, SELLERS, 3 * BUYERS)})
    arms = pd.DataFrame({"seller": np.arange(SELLERS), "treated": random.integers(0, 2, SELLERS)})
    exposure = visits.merge(arms).groupby("buyer").treated.sum().to_numpy()
    buyers = pd.DataFrame({name: 5 + exposure + random.normal(size=BUYERS) for name in METRICS})
    buyers = buyers.assign(buyer=np.arange(BUYERS), region=np.arange(BUYERS) % 10)
    return {
        "name": "flat",
        "edges": {"source": visits, "outcome_unit": "buyer", "diversion_unit": "seller"},
        "assignment": {"source": arms, "diversion_unit": "seller", "treatment": "treated", "probability": 0.5},
        "outcomes": {"source": buyers, "outcome_unit": "buyer", "metrics": METRICS, "segments": ["region"]},
        "estimators": estimators,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tasks", type=int, nargs="+")
    parser.add_argument("--estimators", type=lambda names: names.split(","), default="")
    given = parser.parse_args()
    spark = start_spark({"spark.driver.memory": "6g"})
    work = bp.fit_gps(bp.build_units(bp.build_edges(settings([*filter(None, given.estimators)] or "auto"), spark)))
    in_memory = work._analysis
    expected = in_memory.estimate(work.gps).estimates.estimate

    received, collect = [], payloads.collect

    def measuring(rows):
        values = collect(rows)
        received.extend(len(packed(value)) for value in values)
        return values

    payloads.collect = measuring
    for tasks in given.tasks:
        received.clear()
        units = UnitTable(work.units.repartition(tasks), in_memory._units.layout)
        in_tasks = work.settings.model_copy(update={"collect_limit": 0})
        found = Estimation(in_tasks, units, work.diversion_units, in_memory._metadata).estimate(work.gps).estimates
        print(
            f"{tasks:,} tasks: the driver received {sum(received) / 1e6:.1f} MB, at most {max(received) / 1e6:.1f} in "
            f"a row; its Python has held {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB; estimates "
            f"differ from those in memory by {(found.estimate / expected - 1).abs().max():.0e}",
            flush=True,
        )


if __name__ == "__main__":
    main()
