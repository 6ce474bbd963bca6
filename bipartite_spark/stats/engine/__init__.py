"""How the mathematics gets its data: passes over batches of units, whose results add up.

Start with `passes`, which explains the model and shows an estimator. `layout`, `batches` and `links` are what a pass
sees. `scanning` and `keyed_sums` carry a pass out, in memory or inside a Spark task, and `from_arrays` builds a dataset
for simulations and tests.
"""
