"""Before an experiment: how wide its interval will be, which design to choose, and the draw of the assignment.

`pipeline` enters at `tasks`, which with `log_profile` and `mock_assignment` is all that knows Spark. In a task, `graph`
holds the edges, `designs` builds a design (with `clustering` and `moves`), and `comparison` evaluates it by `power` and
`bounds`. For a width, `windows` places a rehearsal in time, `redraws` assigns it afresh, and `remedies` lists what to
try. `result` and `forecast` are what the user gets.
"""
