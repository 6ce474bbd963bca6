"""The estimators that rest on the randomisation: `erl` and `direct`."""
