"""Find each unit's exposure: spark-submit jobs/units.py CONF [--set KEY=VALUE]... [--run-id ID]"""

import sys

from bipartite_spark.cli import main

if __name__ == "__main__":
    main(["run", "--stage", "units", *sys.argv[1:]])
