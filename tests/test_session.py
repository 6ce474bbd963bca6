"""The local session, and sessions that others own."""

import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from pathlib import Path
from threading import Barrier

import pytest
from pipeline_support import settings_of, write_experiment

from bipartite_spark import BipartiteError, InputError
from bipartite_spark.settings.loading import load_settings
from bipartite_spark.spark import delta_jars, local_spark, session, tuning
from bipartite_spark.storage.reports import report_path, write_text
from bipartite_spark.spark.shipping import ship_package


def test_the_local_session_is_private_and_its_workers_are_single_threaded(spark):
    def environment(_):
        import os
        import sys

        import pandas as pd

        yield pd.DataFrame({"python": [sys.executable], "threads": [os.environ["OPENBLAS_NUM_THREADS"]]})

    worker = spark.range(0, 1, 1, 1).mapInPandas(environment, "python string, threads string").first()
    assert tuple(worker) == (sys.executable, "1")
    assert spark.conf.get("spark.driver.bindAddress") == "127.0.0.1"
    assert spark.sparkContext.uiWebUrl is None


def test_an_active_session_is_used_as_it_is_and_unused_settings_are_reported(spark, caplog):
    before = spark.conf.get("spark.sql.shuffle.partitions")
    assert session.get_session(conf={"spark.sql.shuffle.partitions": "77"}) is spark
    assert spark.conf.get("spark.sql.shuffle.partitions") == before
    assert "`spark` settings were not applied" in caplog.text


@pytest.mark.parametrize(
    ("versions", "expected"),
    [
        (("3.5.2",), "delta-spark_2.12:3.3.2"),
        (("4.0.0",), "delta-spark_2.13:4.0.1"),
        (("4.0.1", "4.4.1"), "delta-spark_4.0_2.13:4.4.1"),
        (("4.2.0",), "delta-spark_4.2_2.13:4.4.1"),
    ],
)
def test_each_spark_gets_its_own_delta(versions, expected):
    assert delta_jars.coordinate(*versions) == f"io.delta:{expected}"


def test_two_first_runs_at_once_share_one_whole_set_of_jars(tmp_path, monkeypatch):
    both = Barrier(2)

    def resolve(package, java, spark_home, scratch):
        (scratch / "jars").mkdir()
        (scratch / "jars" / "delta.jar").touch()
        both.wait(10)
        return scratch / "jars"

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(delta_jars, "_resolve", resolve)
    with ThreadPoolExecutor(2) as threads:
        first, second = threads.map(lambda _: delta_jars.fetch_jars("io.delta:delta:1", "java", tmp_path), range(2))

    assert first == second == delta_jars.fetch_jars("io.delta:delta:1", "java", tmp_path)
    assert list(delta_jars.cache_folder().glob("*/*")) == first


def test_what_is_missing_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    with pytest.raises(BipartiteError, match="Install Java 17"):
        local_spark.LocalSpark({}, None)
    with pytest.raises(InputError, match="spark-submit"):
        local_spark.LocalSpark({"spark.master": "yarn"}, None)
    without = "import sys; sys.modules['pyspark'] = None; from bipartite_spark.cli import main; main()"
    done = subprocess.run(
        [sys.executable, "-c", without, "run", write_experiment(tmp_path)], capture_output=True, text=True, check=False
    )
    assert done.returncode == 1
    assert done.stderr.strip().endswith('pip install "bipartite-spark[spark]"')


def test_only_inputs_known_to_be_small_give_up_the_optimising_compiler(tmp_path):
    size = tuning.input_size(load_settings(write_experiment(tmp_path)))
    assert size == sum(file.stat().st_size for file in tmp_path.glob("*.csv"))
    in_a_catalog = {
        "visits": {"table": "visits"},
        "arms": str(tmp_path / "arms.csv"),
        "buyers": str(tmp_path / "*.csv"),
    }
    assert tuning.input_size(load_settings(settings_of(in_a_catalog))) is None

    small, unknown, large = (tuning.local_conf(each) for each in (size, None, 500 << 30))
    assert "TieredStopAtLevel" in small["spark.driver.defaultJavaOptions"]
    for conf in (unknown, large):
        assert "TieredStopAtLevel" not in conf["spark.driver.defaultJavaOptions"]
        assert not any("codegen" in key for key in conf)
    assert int(large["spark.sql.shuffle.partitions"]) >= 500 * 8


@pytest.mark.parametrize("input_bytes", [1000, None])
@pytest.mark.parametrize("heap", ["480m", "800M", "1g"])
def test_java_accepts_the_tuning_with_any_heap_that_the_user_asks_for(input_bytes, heap):
    options = tuning.local_conf(input_bytes, heap)["spark.driver.defaultJavaOptions"].split()
    command = [local_spark._java(), *options, f"-Xmx{heap}", "-version"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr


def test_connect_gets_the_package_once():
    class Client:
        archives = ()

        def addArtifacts(self, path, pyfile):
            with zipfile.ZipFile(path) as archive:
                self.archives += (archive.namelist(),)

    client = Client()
    ship_package(client)
    ship_package(client)
    [names] = client.archives
    assert {"bipartite_spark/__init__.py", "bipartite_spark/passes/analysis.py"} <= set(names)


@pytest.mark.parametrize("scheme", ["", "file://"])
def test_reports_stay_in_their_folder_and_apart(scheme, tmp_path):
    names = ["../up", "..%2Fup", "a\\b", "<script>", ".hidden", "café"]
    for name in names:
        write_text(report_path(f"{scheme}{tmp_path}", name, None), name)
    write_text(report_path(str(tmp_path), "badge", date(2026, 3, 1)), "dated")

    assert [path.name for path in tmp_path.iterdir()] == ["reports"]
    assert sorted(map(Path.read_text, (tmp_path / "reports").iterdir())) == sorted([*names, "dated"])
    assert (tmp_path / "reports" / "badge-2026-03-01.html").exists()
