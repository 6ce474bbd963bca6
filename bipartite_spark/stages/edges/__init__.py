"""The `edges` stage: from the sources to the tables `edges`, `diversion_units` and `outcomes`."""
