"""Sessions, sources and Delta tables: the only place that reads and writes."""
