"""Before an experiment: which design to use, what it can detect, and the draw of the assignment."""
