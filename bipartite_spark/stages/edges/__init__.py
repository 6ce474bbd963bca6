"""The `edges` stage: from the sources to the tables `edges`, `diversion_units` and `outcomes`.

Start at `stage.read_inputs`. It goes through four steps:

1. Each block of settings says what it takes from its source (`selection`), without reading a row.
2. Each source is scanned once for all its selections (`shared_scan`).
3. `graph`, `assignment` and `outcomes` each build their table.
4. One action counts what only the whole tables can show (`input_counts`).
"""
