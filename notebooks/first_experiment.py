# Databricks notebook source
# MAGIC %md
# MAGIC # A first experiment
# MAGIC
# MAGIC Some sellers got a treatment, and you want its effect on buyers. That takes three tables:
# MAGIC
# MAGIC | table | one row for each | columns |
# MAGIC |---|---|---|
# MAGIC | edges | visit or order from **before** the test | buyer, seller |
# MAGIC | assignment | seller | seller, treatment (0 or 1) |
# MAGIC | outcomes | buyer | buyer, metrics, and any covariates from before the test |
# MAGIC
# MAGIC Name yours in the widgets, or leave all three empty to get example tables. The volume must exist.

# COMMAND ----------

# MAGIC %pip install --quiet ..

# COMMAND ----------

dbutils.library.restartPython()

# COMMAND ----------

from pathlib import Path

import pandas as pd

import bipartite_spark as bp
from bipartite_spark.simulate.demos import write_demo

WIDGETS = {
    "name": ("checkout-badge", "Name of the analysis"),
    "schema": ("main.bipartite", "Schema for the results"),
    "volume": ("/Volumes/main/bipartite/files", "Folder for the report"),
    "edges": ("", "Table of edges"),
    "assignment": ("", "Table of the assignment"),
    "outcomes": ("", "Table of outcomes"),
    "outcome_unit": ("buyer_id", "Column: who is measured"),
    "diversion_unit": ("seller_id", "Column: what is treated"),
    "treatment": ("treated", "Column: treatment"),
    "probability": ("0.5", "Planned chance of treatment"),
    "metrics": ("spend", "Metrics, with commas"),
    "covariates": ("spend_before", "Covariates, with commas"),
}
for widget, (default, label) in WIDGETS.items():
    dbutils.widgets.text(widget, default, label)

# COMMAND ----------

given = {widget: dbutils.widgets.get(widget).strip() for widget in WIDGETS}
examples = {"edges": "visits", "assignment": "arms", "outcomes": "buyers"}

if not any(given[table] for table in examples):
    folder = Path(given["volume"], "example")
    print(write_demo("experiment", folder).story)
    for table, file in examples.items():
        given[table] = f"{given['schema']}.example_{file}"
        rows = spark.createDataFrame(pd.read_csv(folder / f"{file}.csv"))
        rows.writeTo(given[table]).using("delta").createOrReplace()

# COMMAND ----------

# MAGIC %md
# MAGIC ## Run
# MAGIC
# MAGIC The settings are those of a settings file (`docs/settings.md`). Any `source` may also be a DataFrame.

# COMMAND ----------


def listed(text: str) -> list[str]:
    return [item.strip() for item in text.split(",") if item.strip()]


settings = {
    "name": given["name"],
    "output": {"schema": given["schema"], "files": given["volume"]},
    "edges": {
        "source": {"table": given["edges"]},
        "outcome_unit": given["outcome_unit"],
        "diversion_unit": given["diversion_unit"],
    },
    "assignment": {
        "source": {"table": given["assignment"]},
        "diversion_unit": given["diversion_unit"],
        "treatment": given["treatment"],
        "probability": given["probability"],
    },
    "outcomes": {
        "source": {"table": given["outcomes"]},
        "outcome_unit": given["outcome_unit"],
        "metrics": listed(given["metrics"]),
        "covariates": listed(given["covariates"]),
    },
}
result = bp.run(settings, spark=spark)
displayHTML(result.to_html())

# COMMAND ----------

# MAGIC %md
# MAGIC ## The results are tables
# MAGIC
# MAGIC `marginal` is the effect of one more treated edge. `launch` is the effect, for each buyer, of treating every
# MAGIC seller rather than none, and `relative` is that as a share of the untreated mean.

# COMMAND ----------

estimates = spark.table(f"{given['schema']}.estimates")
headline = estimates.where(estimates.headline & (estimates.run_id == result.run_id))
display(headline.select("metric", "estimator", "effect", "estimate", "ci_low", "ci_high", "p_value"))

# COMMAND ----------

# MAGIC %md
# MAGIC `bp.load` brings a stored result back, here or in any other notebook.

# COMMAND ----------

stored = bp.load(settings["output"], given["name"], spark=spark)
display(stored.units.select("outcome_unit", "degree", "exposure", "metrics").limit(20))
