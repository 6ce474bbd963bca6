"""The choice of engine, the sessions that the package starts, and those that others own."""

import os
import subprocess
import sys
import zipfile
from datetime import date
from pathlib import Path

import pytest
from pipeline_support import settings_of, write_experiment

import bipartite_spark as bp
from bipartite_spark import BipartiteError, InputError
from bipartite_spark.settings.loading import load_settings
from bipartite_spark.spark import delta_jars, engine_choice, session
from bipartite_spark.spark.engine_choice import EngineRequest
from bipartite_spark.spark.shipping import ship_package
from bipartite_spark.storage.reports import report_path, write_text

FILES = {"visits": "visits.csv", "arms": "file:///data/arms.csv", "buyers": "buyers.csv"}
ONLY_SPARK_SERVES = {
    "spark": settings_of(FILES, spark={"spark.driver.memory": "2g"}),
    "output: names a catalog": settings_of(FILES, output={"schema": "main.tests", "files": "reports"}),
    r"output: is at s3a://me:\*\*\*@bucket": settings_of(FILES, output="s3a://me:hunter2@bucket/out"),
    "edges.source: names a table": settings_of(FILES | {"visits": {"table": "shop.visits"}}),
    "outcomes.source: is at hdfs": settings_of(FILES | {"buyers": "hdfs:///buyers"}),
}


@pytest.fixture
def choice(monkeypatch):
    """The engine that some settings get, on a machine that has these engines installed."""

    def choose(installed, conf, **more):
        monkeypatch.setattr(engine_choice, "find_spec", lambda name: "embedded" in installed or None)
        monkeypatch.setattr(engine_choice, "_lacking_for_spark", lambda: None if "spark" in installed else "pyspark")
        return EngineRequest.of(load_settings(conf | more)).choose()

    return choose


def test_auto_takes_the_embedded_engine_where_it_is_installed(choice):
    conf = settings_of(FILES, output="out")
    assert choice("embedded", conf) == choice("embedded spark", conf) == "embedded"
    assert choice("spark", conf) == choice("embedded spark", conf, engine="spark") == "spark"
    with pytest.raises(BipartiteError, match=r"bipartite-spark\[embedded\]"):
        choice("spark", conf, engine="embedded")
    with pytest.raises(BipartiteError, match=r"bipartite-spark\[spark\]"):
        choice("embedded", conf, engine="spark")


@pytest.mark.parametrize("reason", ONLY_SPARK_SERVES)
def test_what_only_spark_serves_goes_to_spark_or_is_refused_with_the_remedy(choice, reason):
    conf = ONLY_SPARK_SERVES[reason]
    assert choice("embedded spark", conf) == "spark"
    with pytest.raises(InputError, match=rf"^{reason}.*Set `engine: spark`"):
        choice("embedded spark", conf, engine="embedded")
    with pytest.raises(InputError, match=rf"^{reason}.*bipartite-spark\[spark\]"):
        choice("embedded", conf)


@pytest.mark.only_on("embedded")
def test_a_running_embedded_engine_refuses_what_it_cannot_reach(spark):
    with pytest.raises(InputError, match=r"only this machine's disks.*start a new one"):
        bp.load("s3a://bucket/out", "badge")
    with pytest.raises(InputError, match="has no catalog"):
        bp.run(ONLY_SPARK_SERVES["output: names a catalog"], spark)
    with pytest.raises(InputError, match="this process runs `embedded`"):
        bp.run(settings_of(FILES, engine="spark"))


@pytest.mark.only_on("embedded")
def test_the_embedded_engine_is_on_loopback_and_passes_no_settings_to_children(spark):
    assert session.embedded_engine(spark)._server.listening_address[0] == "127.0.0.1"
    assert "SAIL_EXECUTION__CHECKPOINT__PATH" not in os.environ


@pytest.mark.only_on("embedded")
def test_a_program_without_a_file_can_start_the_embedded_engine(tmp_path):
    program = "import bipartite_spark as bp; bp.load('.', 'badge')"
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert "holds no result of 'badge'" in done.stderr


@pytest.mark.only_on("spark")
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
    settings = load_settings(settings_of(FILES, spark={"spark.sql.shuffle.partitions": "77"}))
    assert session.session_for(settings) is spark
    assert spark.conf.get("spark.sql.shuffle.partitions") == before
    assert "`spark` settings were not applied" in caplog.text
    other = "spark" if session.embedded_engine(spark) else "embedded"
    assert session.session_for(load_settings(settings_of(FILES, engine=other)), spark) is spark
    assert f"`engine: {other}` was not applied" in caplog.text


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


@pytest.mark.only_on("spark")
def test_what_a_local_spark_lacks_is_named(tmp_path, monkeypatch):
    from bipartite_spark.spark.local_spark import LocalSpark

    (tmp_path / "ivy.xml").write_text(
        '<ivysettings><settings defaultResolver="none"/><resolvers><chain name="none"/></resolvers></ivysettings>'
    )
    with pytest.raises(BipartiteError, match=r"Could not fetch io\.delta.*from Maven Central"):
        LocalSpark({"spark.jars.ivy": str(tmp_path), "spark.jars.ivySettings": str(tmp_path / "ivy.xml")})
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    with pytest.raises(BipartiteError, match="Install Java 17"):
        LocalSpark({})
    with pytest.raises(InputError, match="spark-submit"):
        LocalSpark({"spark.master": "yarn"})


def test_without_any_engine_both_are_offered(tmp_path):
    without = "import sys; sys.modules['pyspark'] = None; from bipartite_spark.cli import main; main()"
    done = subprocess.run(
        [sys.executable, "-c", without, "run", write_experiment(tmp_path)], capture_output=True, text=True, check=False
    )
    assert done.returncode == 1
    assert 'pip install "bipartite-spark[embedded]"' in done.stderr
    assert done.stderr.strip().endswith('pip install "bipartite-spark[spark]"')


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
    assert {"bipartite_spark/__init__.py", "bipartite_spark/stats/analysis.py"} <= set(names)


@pytest.mark.parametrize("scheme", ["", "file://"])
def test_reports_stay_in_their_folder_and_apart(scheme, spark, tmp_path):
    names = ["../up", "..%2Fup", "a\\b", "<script>", ".hidden", "café"]
    for name in names:
        write_text(report_path(f"{scheme}{tmp_path}", name, None), name, spark)
    write_text(report_path(str(tmp_path), "badge", date(2026, 3, 1)), "dated", spark)

    assert [path.name for path in tmp_path.iterdir()] == ["reports"]
    assert sorted(map(Path.read_text, (tmp_path / "reports").iterdir())) == sorted([*names, "dated"])
    assert (tmp_path / "reports" / "badge-2026-03-01.html").exists()
