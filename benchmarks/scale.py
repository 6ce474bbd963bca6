"""Speed and memory at scale. Each case times whole processes, one after another. Run nothing beside it.

python benchmarks/scale.py [--engine embedded|spark] [--spark-python PYTHON] CASE...

Each run prints its stages and, on Spark, the steps that took longest. The end is a table of the ratios. The case
`table` stands for all those that have a peer.
"""

from __future__ import annotations

import argparse
import shutil
import sys
import tempfile
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import yaml
from deltalake import DeltaTable
from processes import Measured, measure
from scale_logs import EFFECT, Logs
from spark_steps import spark_steps

from bipartite_spark.estimators import THE_EIGHT

HERE = Path(__file__).parent
PAPER = Logs(1_240_000, 741_000, 103_000, weighted=False, metrics=1)
TEN_MILLION = Logs(10_000_000, 2_000_000, 300_000, metrics=1)
LARGE = Logs(30_000_000, 6_000_000, 300_000)
NINE = ["erl", *THE_EIGHT]
TABLE = ["large", "on_spark", "erl", "paper", "periods", "daily", "growth"]


@dataclass
class Bench:
    folder: Path
    engine: str
    spark_python: str
    rows: list[str] = field(default_factory=list)

    @property
    def output(self) -> Path:
        return self.folder / "output"

    def time(self, name: str, command: list[object], exit_code: int = 0, afresh: bool = True) -> Measured:
        if afresh:
            shutil.rmtree(self.output, ignore_errors=True)
        measured = measure(command, self.folder / "log.txt", exit_code)
        memory = f"main process {measured.driver_mb:,} MB, largest worker {measured.worker_mb:,} MB"
        print(f"{name}: {measured.seconds:.1f} s; {memory}", flush=True)
        return measured

    def compare(self, work: str, ours: Measured, against: str, other: Measured) -> None:
        cells = [work, against, f"{ours.seconds:.0f}", f"{other.seconds:.0f}", f"{ours.seconds / other.seconds:.2f}"]
        self.rows.append(f"| {' | '.join(cells)} | {ours.driver_mb / 1024:.1f} |")
        print("=>", self.rows[-1], flush=True)

    def bipartite(self, engine: str) -> list[str]:
        return [self.spark_python if engine == "spark" else sys.executable, "-m", "bipartite_spark"]

    def run(self, logs: Logs, afresh: bool = True, **changed: object) -> Measured:
        """`bipartite run`, with default settings but for those given."""
        folder, events = logs.write(self.folder), Path(tempfile.mkdtemp(dir=self.folder))
        spark = {"driver.memory": "6g", "eventLog.enabled": "true", "eventLog.dir": str(events)}
        spark |= {"eventLog.compress": "false", "eventLog.rolling.enabled": "false"}
        engine, period = str(changed.get("engine", self.engine)), {"period": "week"} if logs.periods else {}
        units = {"outcome_unit": "buyer", **period}
        settings = {
            "name": "scale",
            "output": str(self.output),
            "edges": {"source": "edges", **units, "diversion_unit": "item", "weight": "weight"},
            "assignment": {"source": "arms", "diversion_unit": "item", "treatment": "treated", "probability": 0.5},
            "outcomes": {
                "source": "outcomes",
                **units,
                "metrics": [f"metric_{k}" for k in range(logs.metrics)],
                "covariates": ["earlier"] if logs.weighted else [],
            },
            "engine": engine,
            "spark": {f"spark.{key}": value for key, value in spark.items()} if engine == "spark" else {},
        }
        (folder / "conf.yaml").write_text(yaml.safe_dump(settings | changed))
        command = [*self.bipartite(engine), "run", folder / "conf.yaml"]
        measured = self.time(f"{logs} {changed or ''}".strip(), command, afresh=afresh)
        self._describe(logs, events, measured)
        shutil.rmtree(events)
        return measured

    @cached_property
    def bare(self) -> Measured:
        """The bare join as it comes, timed after the first run that is held against it."""
        return self.time("the bare join", self._bare_job())

    def _bare_job(self) -> list[object]:
        return [self.spark_python, HERE / "bare_job.py", LARGE.write(self.folder), self.output]

    def _describe(self, logs: Logs, events: Path, measured: Measured) -> None:
        runs, estimates = (
            DeltaTable(self.output / name).to_pyarrow_dataset().to_table().to_pandas() for name in ("runs", "estimates")
        )
        stages = (f"{row.stage} {row.seconds:.0f} s" for row in runs.sort_values("finished").tail(4).itertuples())
        print("  stages:", ", ".join(stages))
        if steps := spark_steps(events):
            print(*(f"  {step}" for step in steps if step.task_seconds > 4), sep="\n")
            print(f"  shuffled: {sum(step.shuffled for step in steps) / logs.edges:.0f} bytes per edge")
        stored = sum(file.stat().st_size for file in self.output.rglob("*.parquet"))
        row = estimates.query("estimator == 'erl' and effect == 'marginal'").iloc[0]
        if not steps:
            print(f"  through the scratch folder: {max(measured.written - stored, 0) / logs.edges:.0f} bytes per edge")
        print(f"  stored: {stored / logs.edges:.0f} bytes per edge")
        print(f"  erl: {row.estimate:.6f} ± {row.std_error:.6f}, for a truth of {EFFECT}", flush=True)

    def large(self) -> None:
        self.compare("30 million edges, nine estimators", self.run(LARGE, estimators=NINE), "the bare join", self.bare)
        self.compare("the same with `erl_spline`, as by default", self.run(LARGE), "the bare join", self.bare)
        tuned = self.time("the tuned join", [*self._bare_job(), "--tuned"])
        self.compare("the bare join, tuned", tuned, "the bare join", self.bare)

    def on_spark(self) -> None:
        self.compare("the nine on Spark", self.run(LARGE, estimators=NINE, engine="spark"), "the bare join", self.bare)

    def erl(self) -> None:
        ours = self.run(LARGE, estimators=["erl"])
        script = self.time("DuckDB", [sys.executable, HERE / "duckdb_erl.py", LARGE.write(self.folder)])
        print("  erl:", (self.folder / "log.txt").read_text().splitlines()[0])
        self.compare("`erl` alone", ours, "the DuckDB script", script)

    def paper(self) -> None:
        ours = self.run(PAPER)
        script = self.time(
            "the script", [sys.executable, HERE / "single_machine.py", PAPER.write(self.folder) / "units"]
        )
        self.compare("the paper's size", ours, "the script's one fit", script)

    def periods(self) -> None:
        many, few = (self.run(Logs(3_000_000, 600_000, 100_000, periods=periods)) for periods in (300, 10))
        self.compare("300 periods", many, "10 periods", few)

    def daily(self) -> None:
        first = self.run(LARGE, estimators=NINE, as_of="2026-03-01")
        second = self.run(LARGE, afresh=False, estimators=NINE, as_of="2026-03-02")
        self.compare("the second day's run", second, "the first", first)

    @cached_property
    def ten_million(self) -> Measured:
        return self.run(TEN_MILLION)

    def _beside_ten_million(self, work: str, logs: Logs, **changed: object) -> None:
        self.compare(work, self.run(logs, True, **changed), "10 million edges", self.ten_million)

    def triple(self) -> None:
        self._beside_ten_million("30 million edges", replace(TEN_MILLION, edges=30_000_000, units=6_000_000))

    def growth(self) -> None:
        self._beside_ten_million("100 million edges", replace(TEN_MILLION, edges=100_000_000, units=20_000_000))

    def metrics(self) -> None:
        self._beside_ten_million("20 metrics", replace(TEN_MILLION, metrics=20))

    def replicates(self) -> None:
        self._beside_ten_million("10,000 replicates", TEN_MILLION, inference={"replicates": 10_000})

    def wide(self) -> None:
        self._beside_ten_million("20 million diversion units", replace(TEN_MILLION, items=20_000_000))

    def skew(self) -> None:
        skewed, even = replace(TEN_MILLION, tail=0, skewed=True), replace(TEN_MILLION, tail=0)
        self.compare("a skewed graph", self.run(skewed), "an even one", self.run(even))

    def small(self) -> None:
        demo, bipartite = self.folder / "demo", self.bipartite(self.engine)
        shutil.rmtree(demo, ignore_errors=True)
        self.time("the demo", [*bipartite, "demo", "--out", demo])
        run = [*bipartite, "run", demo / "config.yaml", "--set", f"engine={self.engine}", "--set"]
        self.time("its analysis", [*run, f"output={self.output}"])
        self.time("a mistyped column", [*run, "edges.outcome_unit=byer"], 2)
        self.time("a mistyped setting", [*run, "nmae=wrong"], 2)
        self.time("--help", [*bipartite, "--help"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    cases = ["table", *TABLE, "triple", "metrics", "replicates", "skew", "wide", "small"]
    parser.add_argument("cases", nargs="+", choices=cases)
    parser.add_argument("--engine", choices=["embedded", "spark"], default="embedded")
    parser.add_argument("--spark-python", default=sys.executable, help="a Python that has the extra [spark]")
    parser.add_argument("--folder", type=Path, default=Path(tempfile.gettempdir()) / "bipartite-scale")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    bench = Bench(arguments.folder.resolve(), arguments.engine, arguments.spark_python)
    for case in (case for given in arguments.cases for case in (TABLE if given == "table" else [given])):
        getattr(bench, case)()
    print("| work | against | seconds | its seconds | ratio | GB in the main process |", "|---" * 6 + "|", sep="\n")
    print(*bench.rows, sep="\n")


if __name__ == "__main__":
    main()
