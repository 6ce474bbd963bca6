"""The Delta tables of an output, and the runs that write them.

From the bottom up: `delta` and `embedded_table` write one table, `store` knows all the tables of an output, `run` and
`stored_run` hold one run's tables between stages and commit them, and `run_lookup` finds the run to work on.
`pipeline` is the only caller.
"""
