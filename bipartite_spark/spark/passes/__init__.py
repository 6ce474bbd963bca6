"""Runs the NumPy passes of `stats` as tasks of either engine.

Start at `dataset.SparkDataset`, which `stages.estimation` hands to `stats`. `batches` turns Arrow batches into arrays,
`tasks` is what each task does with them, and `payloads` carries the results between tasks.
"""
