"""Runs the `edges` stage on pandas frames, with the tables kept in memory."""

import pandas as pd
import pytest

from bipartite_spark.errors import InputError
from bipartite_spark.settings.loading import load_settings
from bipartite_spark.sources.validation import Validator, broke_a_rule
from bipartite_spark.spark.operations import checkpointed
from bipartite_spark.stages.edges.stage import read_inputs
from bipartite_spark.tables import schema


def read(spark, conf, purpose="run"):
    """The stage's metadata, and the rows of each table that it materialized."""
    tables = {}

    def materialize(table, frame):
        assert frame.dtypes == spark.createDataFrame([], schema(table)).dtypes
        stored = checkpointed(frame)
        tables[table] = stored
        return stored

    inputs = read_inputs(load_settings({"name": "test", **conf}, purpose=purpose), spark, materialize, Validator())
    return inputs.metadata, {name: rows(frame) for name, frame in tables.items()}


def rows(frame):
    return pd.DataFrame([row.asDict() for row in frame.collect()], columns=frame.columns)


def faults(spark, conf):
    """Every fault in the data, after making sure that a real run stops on them."""
    with pytest.raises(Exception) as stopped:  # noqa: PT011 - each kind of session has its own
        read(spark, conf)
    assert broke_a_rule(stopped.value) or isinstance(stopped.value, InputError), stopped.value
    validator = Validator(counting=True)
    try:
        read_inputs(load_settings({"name": "test", **conf}), spark, lambda table, frame: frame, validator)
    except InputError as error:
        return [*validator.faults(), *error.faults]
    return validator.faults()


def only(found, *words):
    """The one fault whose message holds all the words."""
    matching = [fault for fault in found if all(word in str(fault) for word in words)]
    assert len(matching) == 1, "\n".join(map(str, found))
    return matching[0]


def write(folder, name, content):
    path = folder / name
    if isinstance(content, str):
        path.write_text("\n".join(line.strip() for line in content.strip().splitlines()) + "\n")
    elif name.endswith(".csv"):
        content.to_csv(path, index=False)
    else:
        content.to_parquet(path, index=False, coerce_timestamps="us")
    return str(path)
