"""The `units` stage: one row for each outcome unit, with its exposure, adjusters and links."""
