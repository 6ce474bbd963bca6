"""The distributed reductions that carry the mathematics over Spark batches."""
