"""The report's figures, drawn with matplotlib.

`plots.py` picks the rows; `intervals.py`, `curves.py` and `diagnostics.py` draw them; `style.py` holds the look.
"""
