"""Numerical building blocks that know nothing of experiments. The rest of `stats` imports them, never the reverse."""
