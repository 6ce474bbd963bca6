"""The order of the stages, from Python and for the command line."""

STAGES = ("edges", "units", "gps", "estimates")
