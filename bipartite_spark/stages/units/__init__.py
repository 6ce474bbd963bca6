"""The `units` stage: one row for each outcome unit, with its exposure, adjusters and links.

Start at `stage.build_units`. `exposure` sums each unit's edges, `unit_counts` counts and checks the stored table, and
`strata` adds what needs quantiles of the whole table. Where the settings ask for them, `dominant_units` and
`diversion_segments` look at the graph first.
"""
