"""The order of the stages, for Python and for the command line.

`api` and `planning` hold the public functions. They and the commands go through `running`, which takes a run from
`storage` through the steps in `stages`. `checking` is `bipartite check`, and counts the faults in bad data.
"""

STAGES = ("edges", "units", "gps", "estimates")
