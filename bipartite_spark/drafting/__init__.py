"""From raw files to commented settings: the parts of `bipartite init`, which `pipeline.initialising` calls in order.

1. `profiling` reduces each file to the `profiles` of its columns. It is the only module that uses the engine.
2. `roles` works out which table and which column is which, from those and from their `names`.
3. `design` reads the arms, chances and stages from the assignment, and `dates` places the windows.
4. `draft` puts all that, with the `metrics` and the `choices` that a forecast settled, into a `document`.
"""
