"""The Delta tables of an output, and the runs that write them."""
