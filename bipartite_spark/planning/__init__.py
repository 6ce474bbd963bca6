"""Before an experiment: which design to choose, what it can detect, and the draw of the assignment.

`pipeline.planning` enters at `tasks`, the only module here that knows Spark. In a task, `graph` holds the edges,
`designs` builds a design (with `clustering` and `moves`), and `comparison` evaluates it by `power` and `bounds`.
`result` is what the user gets.
"""
