"""The checks and summaries that need the whole `units` table."""
