"""Effects for experiments that treat one side of a marketplace and measure the other."""
