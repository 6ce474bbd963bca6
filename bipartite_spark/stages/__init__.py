"""The four stages of a run, from checked sources to estimates: DataFrames in, DataFrames out.

`pipeline` calls them in this order, and stores what each returns:

1. `edges.stage.read_inputs` reads the sources into the tables `edges`, `diversion_units` and `outcomes`.
2. `units.stage.build_units` joins those into `units`, with one row for each outcome unit.
3. `estimation.Estimation.fit_gps` fits the models of exposure.
4. `estimation.Estimation.estimate` estimates the effects.

Only these entries see the whole `Settings`. Each step below them takes the values or the block that it needs.
"""
