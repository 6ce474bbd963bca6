"""Users' SQL conditions, made to mean the same on every format and engine."""
