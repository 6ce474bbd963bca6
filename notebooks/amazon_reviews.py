# Databricks notebook source
# MAGIC %md
# MAGIC # Amazon reviews
# MAGIC
# MAGIC Do reviewers of better-ranked products spend more and rate higher? This is the observational study of
# MAGIC Doudchenko et al., section 7. `docs/amazon.md` has the recipe and the files' credits.
# MAGIC
# MAGIC Put a category's review and metadata files in a volume and name them in the widgets, or leave both empty to get
# MAGIC synthetic files.

# COMMAND ----------

# MAGIC %pip install --quiet ..

# COMMAND ----------

dbutils.library.restartPython()

# COMMAND ----------

from pathlib import Path

import pandas as pd

import bipartite_spark as bp
from bipartite_spark.simulate.reviews import write_reviews

dbutils.widgets.text("reviews", "", "File of reviews")
dbutils.widgets.text("metadata", "", "File of product metadata")
dbutils.widgets.text("category", "Pet Supplies", "Category of the sales rank")
dbutils.widgets.text("schema", "main.bipartite", "Schema for the results")
dbutils.widgets.text("volume", "/Volumes/main/bipartite/files", "Folder for the reports")

# COMMAND ----------

amazon = {key: dbutils.widgets.get(key).strip() for key in ("reviews", "metadata", "category")}
output = {"schema": dbutils.widgets.get("schema"), "files": dbutils.widgets.get("volume")}

if not (amazon["reviews"] or amazon["metadata"]):
    folder = Path(output["files"], "example")
    amazon = write_reviews(folder)
    amazon.update({key: folder / amazon[key] for key in ("reviews", "metadata")})

# COMMAND ----------

# MAGIC %md
# MAGIC ## As published, and corrected
# MAGIC
# MAGIC The published form adjusts for also-viewed items alone. But people who review more products have both more
# MAGIC exposure and larger sums, so the corrected form also holds the number of reviews fixed.

# COMMAND ----------

results = {
    form: bp.run({"name": f"amazon-{form}", "output": output, "amazon": amazon, "form": form}, spark=spark)
    for form in ("published", "corrected")
}
marginal = {
    form: result.estimates.query("effect == 'marginal'").set_index(["metric", "estimator"]).estimate
    for form, result in results.items()
}
comparison = pd.DataFrame(marginal).reset_index()
display(comparison)

# COMMAND ----------

# MAGIC %md
# MAGIC Effects are per decile of exposure. Nothing was randomised, so each rests on there being no other confounder.

# COMMAND ----------

displayHTML(results["corrected"].to_html())
