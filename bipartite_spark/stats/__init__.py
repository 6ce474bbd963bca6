"""The mathematics, on NumPy arrays. Nothing here imports Spark.

Start at `analysis`, which runs everything else. Each part imports only those before it: `numerics`, `engine`, `results`
and `options`, `gps`, `design`, `intervals`, `checks`, `verdicts`, `analysis`.
"""
