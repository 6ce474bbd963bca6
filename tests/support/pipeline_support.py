"""A small experiment on disk, and ways to look at an output without Spark."""

import os

import numpy as np
import pandas as pd
import yaml
from deltalake import DeltaTable

ENGINE = os.environ.get("BIPARTITE_TEST_ENGINE", "embedded")
QUICK_ON_TINY_DATA = {
    "spark.driver.memory": "3g",
    "spark.driver.defaultJavaOptions": "-XX:+UnlockDiagnosticVMOptions -XX:-BytecodeVerificationRemote "
    "-XX:+UseSerialGC -Xms2g -XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=512m",
    "spark.sql.shuffle.partitions": "2",
    "spark.sql.constraintPropagation.enabled": "false",
    "spark.sql.ui.explainMode": "simple",
    "spark.python.daemon.module": "warm_daemon",
    "spark.executorEnv.PYTHONPATH": os.path.dirname(os.path.abspath(__file__)),
    "spark.sql.icu.caseMappings.enabled": "false",
    # Compiling each query would take longer than running it. The tests of spark-submit and Connect do compile them.
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.codegen.factoryMode": "NO_CODEGEN",
    "spark.sql.adaptive.enabled": "false",
}

RUN_TABLES = ("edges", "diversion_units", "outcomes", "units", "gps", "replicates", "dose_response", "checks")
RUN_TABLES += ("summaries", "estimates")
BUYERS, SELLERS = 400, 80


def experiment(effect=10.0):
    """Visits, arms and buyers, where spend is 5 plus `effect` for each treated seller visited, plus noise."""
    rng = np.random.default_rng(0)
    visits = pd.DataFrame({"buyer": np.repeat(np.arange(BUYERS), rng.integers(1, 5, BUYERS))})
    visits["seller"] = rng.integers(0, SELLERS, len(visits))
    arms = pd.DataFrame({"seller": np.arange(SELLERS), "treated": rng.integers(0, 2, SELLERS)})
    exposure = visits.merge(arms).groupby("buyer").treated.sum()
    buyers = pd.DataFrame({"buyer": exposure.index, "spend": 5 + effect * exposure.values + rng.normal(size=BUYERS)})
    return {"visits": visits, "arms": arms, "buyers": buyers}


def settings_of(sources, **more):
    return {
        "name": "badge",
        "edges": {"source": sources["visits"], "outcome_unit": "buyer", "diversion_unit": "seller"},
        "assignment": {
            "source": sources["arms"],
            "diversion_unit": "seller",
            "treatment": "treated",
            "probability": 0.5,
        },
        "outcomes": {"source": sources["buyers"], "outcome_unit": "buyer", "metrics": ["spend"]},
        "estimators": ["erl", "naive", "ipw"],
        "inference": {"replicates": 20},
        **more,
    }


def write_experiment(folder, effect=10.0, **more):
    """Write the logs and a settings file whose output is `folder/out`, and return that file."""
    frames = experiment(effect)
    for name, frame in frames.items():
        frame.to_csv(folder / f"{name}.csv", index=False)
    conf = folder / "conf.yaml"
    conf.write_text(yaml.safe_dump(settings_of({name: f"{name}.csv" for name in frames}, output="out", **more)))
    return str(conf)


def read_table(output, table):
    """Read with a Delta reader that shares no code with the writer."""
    return DeltaTable(str(output / table)).to_pyarrow_dataset().to_table().to_pandas()


def current_result(output):
    """The id of the current run, and the number of its rows in each table."""
    [run_id] = set(read_table(output, "estimates").run_id)
    return run_id, {table: int((read_table(output, table).run_id == run_id).sum()) for table in RUN_TABLES}


def run_ids(output):
    """Every run that has rows in any table but `runs`."""
    return {run_id for table in RUN_TABLES for run_id in read_table(output, table).run_id}


def slope(estimates, estimator="naive"):
    return estimates[(estimates.estimator == estimator) & (estimates.effect == "marginal")].estimate.item()
