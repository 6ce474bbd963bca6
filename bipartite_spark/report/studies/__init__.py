"""The page of a simulation study.

`simulate/studies/pages.py` computes what it shows. `page.py` arranges it from `scores.py` and `figures.py`.
"""
