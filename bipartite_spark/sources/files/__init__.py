"""Finding the files behind a source, and getting their bytes to the driver and to tasks."""
