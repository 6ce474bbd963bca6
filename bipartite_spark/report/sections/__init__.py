"""The report's sections, in text, tables and captioned figures.

Each function takes the run's `Tables` and `Words` and returns a `Section`, which is empty if the run has nothing for
it. `report/document.py` puts them in order.
"""
