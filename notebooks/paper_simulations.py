# Databricks notebook source
# MAGIC %md
# MAGIC # The paper's simulations
# MAGIC
# MAGIC A study simulates many experiments with a known effect, and scores each estimator on them.
# MAGIC
# MAGIC | study | what it simulates |
# MAGIC |---|---|
# MAGIC | `static` | one graph (Doudchenko et al., section 6.1) |
# MAGIC | `dynamic` | a marketplace that grows, with a new graph in each period (section 6.2) |
# MAGIC | `coverage` | how often each kind of interval holds the truth |
# MAGIC
# MAGIC Draws are Spark tasks, and are kept in a Delta table. A study that is run again computes only those it lacks.

# COMMAND ----------

# MAGIC %pip install --quiet ..

# COMMAND ----------

dbutils.library.restartPython()

# COMMAND ----------

from pathlib import Path

from bipartite_spark.simulate.studies import run_study

dbutils.widgets.dropdown("study", "static", ["static", "dynamic", "coverage"], "Study")
dbutils.widgets.text("draws", "", "Draws for each case (empty: the study's own number)")
dbutils.widgets.text("volume", "/Volumes/main/bipartite/files", "Folder for the draws and the report")

# COMMAND ----------

study, draws = dbutils.widgets.get("study"), dbutils.widgets.get("draws").strip()
folder = Path(dbutils.widgets.get("volume"), "studies")

page = run_study(study, spark, folder, int(draws) if draws else None, progress=print)
displayHTML(Path(page).read_text(encoding="utf-8"))

# COMMAND ----------

# MAGIC %md
# MAGIC ## Every draw
# MAGIC
# MAGIC One row for each case, draw, form, estimator and interval, for summaries of your own.

# COMMAND ----------

rows = spark.read.format("delta").load(str(folder / "draws"))
display(rows.where(rows.study == study))
