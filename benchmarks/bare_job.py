"""The least that any analysis must do: join edges to arms, sum by buyer, join the outcomes and write Delta.

python benchmarks/bare_job.py LOGS OUTPUT
"""

import sys
from pathlib import Path

from pyspark.sql import functions as F

from bipartite_spark.spark.session import start_spark

logs, output = Path(sys.argv[1]), sys.argv[2]
spark = start_spark({"spark.driver.memory": "6g"})
edges, arms, outcomes = (spark.read.parquet(str(logs / name)) for name in ("edges", "arms", "outcomes"))
sums = [F.sum(F.col("weight") * F.col("treated")).alias("exposure"), F.sum("weight").alias("strength")]
units = edges.join(arms, "item", "inner").groupBy("buyer").agg(*sums).join(outcomes, "buyer", "full")
units.write.format("delta").save(output)
