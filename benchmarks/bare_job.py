"""The least that any analysis must do: join edges to arms, sum by buyer, join the outcomes and write Delta.

python benchmarks/bare_job.py LOGS OUTPUT [--tuned]

It runs on Apache Spark as it comes, but for 6 GB of heap. `--tuned` gives it the settings of our own local Spark.
"""

import sys
from importlib import metadata
from pathlib import Path

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from bipartite_spark.spark import maven
from bipartite_spark.spark.delta_jars import DELTA_CONF, cache_folder, coordinate
from bipartite_spark.spark.session import start_spark

logs, output = Path(sys.argv[1]), sys.argv[2]
heap = {"spark.driver.memory": "6g"}
if "--tuned" in sys.argv:
    spark = start_spark(heap)
else:
    (logs / "ivy.xml").write_text(maven.ivy_settings(), encoding="utf-8")
    delta = {
        "spark.jars.packages": coordinate(metadata.version("pyspark"), metadata.version("delta-spark")),
        "spark.jars.ivy": str(cache_folder()),
        "spark.jars.ivySettings": str(logs / "ivy.xml"),
    }
    private = {"spark.driver.host": "127.0.0.1", "spark.driver.bindAddress": "127.0.0.1", "spark.ui.enabled": "false"}
    spark = SparkSession.builder.config(map=heap | DELTA_CONF | delta | private).getOrCreate()
edges, arms, outcomes = (spark.read.parquet(str(logs / name)) for name in ("edges", "arms", "outcomes"))
sums = [F.sum(F.col("weight") * F.col("treated")).alias("exposure"), F.sum("weight").alias("strength")]
units = edges.join(arms, "item", "inner").groupBy("buyer").agg(*sums).join(outcomes, "buyer", "full")
units.write.format("delta").save(output)
