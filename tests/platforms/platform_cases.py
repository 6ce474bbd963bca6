"""Run analyses on whatever engine this process finds: python platform_cases.py JOBS.json RESULTS.json

It imports only the package and its dependencies, since it also runs in the environment of the lowest versions.
"""

import json
import sys
import traceback
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import bipartite_spark as bp
from bipartite_spark.settings.loading import load_settings
from bipartite_spark.spark.session import session_for_output, start_spark

FIGURE = "data:image/svg+xml"
"""What a report with a figure holds."""

_REFUSED = ("cache", "persist", "unpersist", "checkpoint", "localCheckpoint")


def analyse(spark, conf, overrides=(), ansi=None, serverless=False):
    """What a user would get: the tables of the result, or the faults."""
    with ExitStack() as stack:
        if ansi is not None:
            stack.callback(spark.conf.set, "spark.sql.ansi.enabled", spark.conf.get("spark.sql.ansi.enabled"))
            spark.conf.set("spark.sql.ansi.enabled", ansi)
        if serverless:
            _refuse_as_serverless_does(spark, stack)
        try:
            tables = _tables(spark, conf, overrides)
        except bp.InputError as error:
            return {"faults": str(error)}
    unkeyed = {name: rows.drop(columns=["as_of", "run_id"], errors="ignore") for name, rows in tables.items()}
    return {name: rows.to_dict("list") for name, rows in unkeyed.items()}


def _tables(spark, conf, overrides):
    if Path(conf).stem == "plan":
        return {"plans": bp.plan(load_settings(conf, overrides, "plan"), spark).plans}
    settings = load_settings(conf, overrides)
    result = bp.run(settings, spark)
    if settings.output is not None:
        assert FIGURE in Path(result.report_path).read_text(encoding="utf-8")
        result = bp.load(settings.output, settings.name, spark=spark)
    return {name: getattr(result, name) for name in ("estimates", "dose_response", "checks")}


def _refuse_as_serverless_does(spark, stack):
    refusal = RuntimeError("[NOT_SUPPORTED_WITH_SERVERLESS]")
    methods = [(type(spark.range(0)), name) for name in _REFUSED]
    methods += [(type(spark.conf), "set"), (type(spark.conf), "unset"), (type(spark.catalog), "cacheTable")]
    for owner, name in methods:
        stack.enter_context(patch.object(owner, name, side_effect=refusal))


if __name__ == "__main__":
    given = json.loads(Path(sys.argv[1]).read_text())
    session = start_spark(given["spark"]) if given["spark"] else session_for_output(".")
    results = {"session": {"version": session.version, "module": type(session).__module__}}
    for label, job in given["jobs"].items():
        try:
            results[label] = analyse(session, given["cases"][job.pop("case")], **job)
        except Exception:  # It fails that job's test alone.
            results[label] = {"faults": traceback.format_exc()}
        Path(sys.argv[2]).write_text(json.dumps(results))
