"""Reading users' files, tables and DataFrames, with rules against the cells that cannot be read."""
