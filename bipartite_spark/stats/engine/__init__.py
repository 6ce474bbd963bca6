"""How the mathematics gets its data: passes over batches of units, whose results add up."""
