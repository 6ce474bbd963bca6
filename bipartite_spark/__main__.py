"""`python -m bipartite_spark` is the `bipartite` command."""

from bipartite_spark.cli import main

if __name__ == "__main__":
    main()
