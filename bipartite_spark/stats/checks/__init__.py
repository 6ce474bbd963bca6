"""The checks and summaries that need the whole `units` table.

`bipartite_spark.checks` lists every check, and `running` starts those that have passes of their own. To add one, write
a module here with a function that returns a `MultiPass[ResultRows]`, as `outsized_units` does, and name it in a row of
that table. docs/checks.md says what each check means.
"""
