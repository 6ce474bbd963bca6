"""Speed and memory at scale. Each case times whole processes, one after another. Run nothing beside it.

python benchmarks/scale.py [--engine embedded|spark] CASE...

Each run prints its stages and, on Spark, the steps that took longest.
"""

from __future__ import annotations

import argparse
import shutil
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import yaml
from deltalake import DeltaTable
from processes import Measured, measure
from scale_logs import EFFECT, Logs
from spark_steps import spark_steps

BIPARTITE = [sys.executable, "-m", "bipartite_spark"]
PAPER = Logs(1_240_000, 741_000, 103_000, weighted=False, metrics=1)
TEN_MILLION = Logs(10_000_000, 2_000_000, 300_000, metrics=1)
LARGE = Logs(30_000_000, 6_000_000, 300_000)


class Bench:
    def __init__(self, folder: Path, engine: str) -> None:
        self.engine = engine
        self.folder, self.output, self.log = folder, folder / "output", folder / "log.txt"

    def time(self, name: str, command: list[object], exit_code: int = 0) -> Measured:
        shutil.rmtree(self.output, ignore_errors=True)
        measured = measure(command, self.log, exit_code)
        memory = f"main process {measured.driver_mb:,} MB, largest worker {measured.worker_mb:,} MB"
        print(f"{name}: {measured.seconds:.1f} s; {memory}", flush=True)
        return measured

    def run(self, logs: Logs, **changed: object) -> float:
        """Seconds for `bipartite run`, with default settings but for those given."""
        folder, events = logs.write(self.folder), Path(tempfile.mkdtemp(dir=self.folder))
        spark = {"driver.memory": "6g", "eventLog.enabled": "true", "eventLog.dir": str(events)}
        spark |= {"eventLog.compress": "false", "eventLog.rolling.enabled": "false"}
        settings = {
            "name": "scale",
            "output": str(self.output),
            "edges": {"source": "edges", "outcome_unit": "buyer", "diversion_unit": "item", "weight": "weight"},
            "assignment": {"source": "arms", "diversion_unit": "item", "treatment": "treated", "probability": 0.5},
            "outcomes": {
                "source": "outcomes",
                "outcome_unit": "buyer",
                "metrics": [f"metric_{k}" for k in range(logs.metrics)],
                "covariates": ["earlier"] if logs.weighted else [],
            },
            "engine": self.engine,
            "spark": {f"spark.{key}": value for key, value in spark.items()} if self.engine == "spark" else {},
        }
        (folder / "conf.yaml").write_text(yaml.safe_dump(settings | changed))
        seconds = self.time(f"{logs} {changed or ''}".strip(), [*BIPARTITE, "run", folder / "conf.yaml"]).seconds
        self._describe(logs, events)
        shutil.rmtree(events)
        return seconds

    def _describe(self, logs: Logs, events: Path) -> None:
        runs, estimates = (
            DeltaTable(self.output / name).to_pyarrow_dataset().to_table().to_pandas() for name in ("runs", "estimates")
        )
        stages = (f"{row.stage} {row.seconds:.0f} s" for row in runs.sort_values("finished").itertuples())
        print("  stages:", ", ".join(stages))
        if steps := spark_steps(events):
            print(*(f"  {step}" for step in steps if step.task_seconds > 4), sep="\n")
            print(f"  shuffled: {sum(step.shuffled for step in steps) / logs.edges:.0f} bytes per edge")
        stored = sum(file.stat().st_size for file in self.output.rglob("*.parquet"))
        row = estimates.query("estimator == 'erl' and effect == 'marginal'").iloc[0]
        print(f"  stored: {stored / logs.edges:.0f} bytes per edge")
        print(f"  erl: {row.estimate:.4f} ± {row.std_error:.4f}, for a truth of {EFFECT}", flush=True)

    def paper(self) -> None:
        command = [sys.executable, Path(__file__).with_name("single_machine.py"), PAPER.write(self.folder) / "units"]
        ratio("the paper's size, against the script", self.run(PAPER), self.time("the script", command).seconds)

    def large(self) -> None:
        script = Path(__file__).with_name("bare_job.py")
        command = [sys.executable, script, LARGE.write(self.folder), self.output]
        default, bare = self.run(LARGE), self.time("bare job", command).seconds
        ratio("30 million edges, against the bare job", default, bare)
        ratio("the same with erl alone", self.run(LARGE, estimators=["erl"]), bare)

    def triple(self) -> None:
        large = replace(TEN_MILLION, edges=30_000_000, units=6_000_000)
        ratio("30 million edges, against 10 million", self.run(large), self.run(TEN_MILLION))

    def growth(self) -> None:
        large = replace(TEN_MILLION, edges=100_000_000, units=20_000_000)
        ratio("100 million edges, against 10 million", self.run(large), self.run(TEN_MILLION))

    def metrics(self) -> None:
        ratio("20 metrics, against one", self.run(replace(TEN_MILLION, metrics=20)), self.run(TEN_MILLION))

    def replicates(self) -> None:
        many = self.run(TEN_MILLION, inference={"replicates": 10_000})
        ratio("10,000 replicates, against 1,000", many, self.run(TEN_MILLION))

    def skew(self) -> None:
        skewed, even = replace(TEN_MILLION, tail=0, skewed=True), replace(TEN_MILLION, tail=0)
        ratio("a skewed graph, against an even one", self.run(skewed), self.run(even))

    def wide(self) -> None:
        self.run(replace(TEN_MILLION, items=20_000_000))

    def small(self) -> None:
        demo = self.folder / "demo"
        shutil.rmtree(demo, ignore_errors=True)
        self.time("the demo", [*BIPARTITE, "demo", "--out", demo])
        run = [*BIPARTITE, "run", demo / "config.yaml", "--set", f"engine={self.engine}", "--set"]
        self.time("its analysis", [*run, f"output={self.output}"])
        self.time("a mistyped column", [*run, "edges.outcome_unit=byer"], 2)
        self.time("a mistyped setting", [*run, "nmae=wrong"], 2)
        self.time("--help", [*BIPARTITE, "--help"])


def ratio(name: str, ours: float, other: float) -> None:
    print(f"=> {name}: {ours / other:.2f} times", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    cases = ["paper", "large", "triple", "growth", "metrics", "replicates", "skew", "wide", "small"]
    parser.add_argument("cases", nargs="+", choices=cases)
    parser.add_argument("--engine", choices=["embedded", "spark"], default="embedded")
    parser.add_argument("--folder", type=Path, default=Path(tempfile.gettempdir()) / "bipartite-scale")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    bench = Bench(arguments.folder.resolve(), arguments.engine)
    for case in arguments.cases:
        getattr(bench, case)()


if __name__ == "__main__":
    main()
