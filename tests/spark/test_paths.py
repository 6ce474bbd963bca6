"""Paths on a Spark whose default file system is not the local disk. A mount table of Hadoop's stands for HDFS."""

import os
import threading

import pandas as pd
import pytest
from deltalake import write_deltalake
from pipeline_support import read_table, write_experiment
from source_support import BOTH_WAYS, at, read, saved, saved_as, spend_by_buyer

from bipartite_spark import BipartiteError, InputError
from bipartite_spark.cli import main
from bipartite_spark.spark import paths
from bipartite_spark.storage.reports import read_text, write_text

on_spark = pytest.mark.only_on("spark")


def orders(spend):
    return pd.DataFrame({"buyer": ["a"], "spend": [spend]})


@pytest.fixture
def remote(spark, tmp_path_factory, tmp_path):
    """The folder that the default file system shows under the name of `tmp_path`. Only the session knows of it."""
    folder, table = tmp_path_factory.mktemp("remote"), tmp_path.name.replace("_", "-")
    settings = {f"fs.viewfs.mounttable.{table}.link.{tmp_path}": folder.as_uri(), "fs.defaultFS": f"viewfs://{table}/"}
    for key, value in settings.items():
        spark.conf.set(key, value)
    yield folder
    for key in settings:
        spark.conf.unset(key)


@BOTH_WAYS
@pytest.mark.parametrize("ending", ["csv", "jsonl", "parquet"])
def test_the_folder_of_a_single_file_is_no_column(spark, tmp_path, ending, by_uri):
    table = read(spark, at(saved_as(tmp_path, f"day=1/spend=7/a b.{ending}", orders(1)), by_uri))
    assert list(table.names) == ["buyer", "spend"]
    assert spend_by_buyer(table) == [("a", 1)]


@on_spark
def test_a_source_with_no_scheme_is_on_the_default_file_system(spark, remote, tmp_path, caplog):
    for folder, spend in ((remote, 1), (tmp_path, 2)):
        saved_as(folder, "orders.csv", orders(spend))
        write_deltalake(folder / "delta", orders(spend))
        saved_as(folder, "parquet/day=1/0.parquet", orders(spend))
    # With an option of Spark's, its own reader opens local files too.
    for name, options in (("orders.csv", {}), ("delta", {}), ("parquet", {"datetimeRebaseMode": "CORRECTED"})):
        for scheme, spend in (("", 1), ("file://", 2)):
            source = {"path": f"{scheme}{tmp_path}/{name}", "options": options}
            assert spend_by_buyer(read(spark, source)) == [("a", spend)]
    assert f"write file://{tmp_path}/orders.csv" in caplog.text
    with pytest.raises(InputError, match=rf"no data at viewfs://.*write file://{tmp_path}/here.csv"):
        read(spark, saved_as(tmp_path, "here.csv", orders(3)))


@on_spark
def test_the_report_is_beside_the_tables_of_an_output_with_no_scheme(spark, remote, tmp_path):
    conf = write_experiment(remote, estimators=["naive"])
    (tmp_path / "conf.yaml").write_text((remote / conf).read_text())
    main(["run", str(tmp_path / "conf.yaml"), "--require-report"])
    assert len(read_table(remote / "out", "estimates"))
    assert "<html" in (remote / "out/reports/badge.html").read_text(encoding="utf-8")
    assert not (tmp_path / "out").exists()


@on_spark
def test_hadoop_replaces_a_page_and_says_when_it_cannot(spark, remote, tmp_path):
    folder = paths.qualified(spark, str(tmp_path))
    for text in ("first", "café"):
        write_text(f"{folder}/a b%2F.html", text, spark)
    assert (remote / "a b%2F.html").read_text(encoding="utf-8") == "café"
    assert [read_text(f"{folder}/{name}.html", spark) for name in ("a b%2F", "absent")] == ["café", None]
    saved(remote, "taken.html/theirs", "")
    with pytest.raises(BipartiteError, match=r"could not be written to viewfs://.*a folder has that name"):
        write_text(f"{folder}/taken.html", "page", spark)
    with pytest.raises(BipartiteError, match=r"could not be written to viewfs://.*Exception"):
        write_text(f"{folder}/a b%2F.html/below.html", "page", spark)
    assert not list(remote.glob("*.tmp"))


@pytest.mark.only_on("embedded")
def test_a_connect_client_that_cannot_write_the_page_has_a_remedy(spark):
    with pytest.raises(BipartiteError, match=r"unknown://me:\*\*\*@store/a.html.*the client writes it") as failure:
        write_text("unknown://me:hunter2@store/a.html", "page", spark)
    assert "hunter2" not in str(failure.value)


@pytest.mark.only_on("embedded")
def test_a_missing_report_fails_the_command_only_on_request(spark, tmp_path, capsys):
    conf = write_experiment(tmp_path, estimators=["naive"])
    saved(tmp_path, "out/reports", "a file in the folder's place")
    main(["run", conf])
    assert "The result is stored. The report could not be written" in capsys.readouterr().err
    with pytest.raises(SystemExit) as stopped:
        main(["run", conf, "--stage", "estimates", "--require-report"])
    assert stopped.value.code == 4


@pytest.mark.parametrize("there", [None, 1])
@pytest.mark.only_on("embedded")
def test_a_local_source_that_the_workers_lack_or_hold_another_copy_of_is_refused(spark, tmp_path, monkeypatch, there):
    """The embedded engine runs tasks in other threads of this process, to which the file is made to look otherwise."""
    file = saved_as(tmp_path, "orders.csv", orders(1))
    monkeypatch.setattr(paths, "has_remote_workers", lambda _: True)
    assert spend_by_buyer(read(spark, file)) == [("a", 1)]
    driver, stat = threading.get_ident(), os.stat
    other = tmp_path / "absent" if there is None else saved(tmp_path, "other", "x" * there)

    def as_seen(path, **options):
        return stat(other if path == str(file) and threading.get_ident() != driver else path, **options)

    monkeypatch.setattr(os, "stat", as_seen)
    with pytest.raises(InputError, match=r"orders\.csv is on this machine's disk, and Spark's workers do not see"):
        read(spark, file)


@pytest.mark.parametrize(
    ("default", "path", "expected"),
    [
        ("file:///", "/data/a", "/data/a"),
        ("hdfs://node:8020", "/data/a", "hdfs://node:8020/data/a"),
        ("hdfs://node:8020/", "s3a://lake/a", "s3a://lake/a"),
        ("hdfs:///", "/Volumes/a", "hdfs:/Volumes/a"),
        ("dbfs:///", "/mnt/a", "dbfs:/mnt/a"),
        ("dbfs:///", "/Volumes/main/a", "/Volumes/main/a"),
    ],
)
def test_each_default_file_system_gives_its_uri(default, path, expected):
    class Session:
        def sql(self, _):
            return self

        def collect(self):
            return [("fs.defaultFS", default)]

    assert paths.qualified(Session(), path) == expected
