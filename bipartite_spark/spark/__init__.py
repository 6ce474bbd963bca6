"""Sessions on both engines, and the few DataFrame operations in which they differ."""
