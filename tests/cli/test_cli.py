"""The command line and the public names, without an engine."""

import json
import subprocess
import sys
from datetime import date
from types import SimpleNamespace

import click
import numpy as np
import pandas as pd
import pytest
from pipeline_support import write_experiment
from pyspark.errors import PySparkException

import bipartite_spark as bp
from bipartite_spark.cli import bipartite, main
from bipartite_spark.cli.analysis import print_json
from bipartite_spark.cli.job import Job
from bipartite_spark.pipeline import running
from bipartite_spark.settings.analysis import Decision, Inference, PlanSettings
from bipartite_spark.settings.inputs import Amazon, Assignment, Edges, Metric, Outcomes, Population
from bipartite_spark.storage.frames import as_stored
from bipartite_spark.tables import COLUMNS
from bipartite_spark.terminal import as_text, result_view

ROWS = "source where time window"
PROMISED_SETTINGS = {
    bp.Settings: "name output as_of keep edges realized_edges assignment outcomes population amazon quantile_strata "
    "estimators form headline inference decision plan collect_limit engine spark",
    Edges: f"{ROWS} outcome_unit diversion_unit weight repeats normalize period",
    Assignment: f"{ROWS} diversion_unit treatment probability control cluster block confounders unlisted period",
    Outcomes: f"{ROWS} outcome_unit metrics before covariates segments missing diversion_unit exposure period",
    Metric: "sum count any ratio where winsorize",
    Population: f"{ROWS} outcome_unit covariates segments",
    Amazon: "reviews metadata category unranked",
    Inference: "level interval replicates seed correction looks",
    Decision: "primary guardrails",
    PlanSettings: "lift power probability designs max_cluster_share",
}
PROMISED_FLAGS = {
    "demo": "name --out",
    "run": "conf --set --stage --run-id --json --strict",
    "check": "conf --set",
    "report": "conf --set",
    "study": "kind --out --draws",
    "plan": "conf --set --json",
    "assign": "conf --set",
}


def table(which, *rows):
    return as_stored(which, pd.DataFrame(rows).reindex(columns=list(COLUMNS[which])), "badge", None, "run")


def result_with(verdict):
    row = {"metric": "[red]spend\x1b[2J", "effect": "launch", "level": 0.95, "status": "ok", "p_value": 0.02}
    estimates = table(
        "estimates",
        {**row, "estimator": "ipw", "status": "not_estimable", "note": "The weights collapse."},
        {**row, "estimator": "erl", "headline": True, "estimate": 12.5, "ci_low": 2.5, "ci_high": 22.5},
    )
    checks = table(
        "checks",
        {"check": "balance", "verdict": "pass", "message": "Balanced."},
        {"check": "sample_ratio", "verdict": verdict, "message": "Too few are treated."},
        {"check": "decision", "verdict": "info", "message": "Ship."},
    )
    return SimpleNamespace(contrasts=None, estimates=estimates, checks=checks, report_path=None)


@pytest.fixture
def outcome(monkeypatch):
    """Sets what the pipeline returns or raises, so that no session is needed."""
    monkeypatch.setattr(Job, "spark", lambda job: None)
    monkeypatch.setattr(running, "open_run", lambda *_: None)

    def give(value):
        def advance(*_):
            if isinstance(value, BaseException):
                raise value
            return value

        monkeypatch.setattr(running, "advance", advance)

    return give


def exit_code(*arguments):
    with pytest.raises(SystemExit) as stopped:
        main(list(arguments))
    return stopped.value.code


def test_promised_names_flags_and_settings_are_all_there():
    names = "run load Settings Result BipartiteError InputError build_edges build_units fit_gps estimate __version__"
    assert set(names.split()) <= set(bp.__all__)
    assert all(getattr(bp, name) for name in bp.__all__)
    for name, flags in PROMISED_FLAGS.items():
        command = bipartite.commands[name]
        assert set(flags.split()) <= {option for parameter in command.params for option in parameter.opts}
        assert f"bipartite {name}" in command.get_help(click.Context(command))
    for section, keys in PROMISED_SETTINGS.items():
        assert set(keys.split()) <= set(section.model_fields)


@pytest.mark.parametrize(("arguments", "code"), [(["--help"], 0), (["--version"], 0), (["run", "bad.yaml"], 2)])
def test_help_and_bad_settings_load_no_spark_and_no_numpy(arguments, code, tmp_path):
    (tmp_path / "bad.yaml").write_text("nmae: badge\n")
    command = [sys.executable, "-X", "importtime", "-m", "bipartite_spark", *arguments]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)

    assert done.returncode == code
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"pyspark", "numpy", "pandas"}
    assert "Traceback" not in done.stderr


def test_usage_errors_and_a_missing_output_exit_2(tmp_path, capsys):
    assert exit_code("run", "conf.yaml", "--stage", "last") == 2
    assert exit_code("run", write_experiment(tmp_path), "--set", "output=null") == 2
    assert "output: is required" in capsys.readouterr().err


def test_strict_exits_3_only_for_a_failed_check_and_still_prints(outcome, tmp_path, capsys):
    conf = write_experiment(tmp_path)
    outcome(result_with("warn"))
    assert main(["run", conf, "--strict"]) is None
    outcome(result_with("fail"))
    assert main(["run", conf]) is None
    capsys.readouterr()
    assert exit_code("run", conf, "--strict", "--json") == 3
    assert len(json.loads(capsys.readouterr().out)) == 2


@pytest.mark.parametrize("kind", [PySparkException, bp.BipartiteError, KeyError])
def test_errors_hold_no_secret_and_no_java_stack(kind, outcome, tmp_path, capsys):
    stack = "\n\tat org.apache.spark.Task.run(Task.scala:1)" * 50 if kind is PySparkException else ""
    outcome(kind(f"Job aborted{stack}\nCaused by: java.io.IOException: refused the key hunter2-hunter2{stack}"))
    conf = write_experiment(tmp_path, spark={"spark.hadoop.fs.s3a.secret.key": "hunter2-hunter2"})

    assert exit_code("run", conf) == 1
    message = capsys.readouterr().err
    assert "refused the key" in message
    assert "hunter2" not in message
    assert "Task.scala" not in message


def test_a_clean_up_that_fails_after_ctrl_c_is_no_error(outcome, tmp_path, capsys):
    error = PySparkException("Answer from Java side is empty")
    error.__context__ = KeyboardInterrupt()
    outcome(error)
    assert exit_code("run", write_experiment(tmp_path)) == 1
    assert capsys.readouterr().err.splitlines()[-1] == "Interrupted."


def test_json_is_strict(capsys):
    print_json(
        pd.DataFrame({"as_of": [date(2026, 3, 1)], "low": [-np.inf], "p": [np.nan], "units": [3], "top": [True]})
    )
    assert capsys.readouterr().out == '[{"as_of": "2026-03-01", "low": null, "p": null, "units": 3, "top": true}]\n'


def test_the_table_leads_with_the_headline_and_shows_text_as_text():
    result = result_with("fail")
    text = as_text(result_view(result.estimates, result.checks, {("[red]spend\x1b[2J", "launch"): 11.0}))

    order = [
        "Headline: erl",
        "+12.5",
        "+11.0",
        "ipw",
        "The weights collapse.",
        "Decision: Ship.",
        "Too few are treated.",
    ]
    assert sorted(order, key=text.index) == order
    assert "[red]spend" in text
    assert "\x1b" not in text
    assert "Balanced." not in text


def test_the_table_says_when_the_headline_is_not_to_be_trusted_and_what_rivals_lost():
    result = result_with("fail")
    estimates = result.estimates.assign(
        note=result.estimates.note.mask(result.estimates.headline, "Not to be trusted.")
    )
    rivals = result.checks[:1].assign(check="cannibalisation", verdict="info", message="About 60% came from rivals.")
    text = as_text(result_view(estimates, pd.concat([result.checks, rivals], ignore_index=True)))
    assert text.index("Not to be trusted.") < text.index("About 60% came from rivals.") < text.index("Decision")
