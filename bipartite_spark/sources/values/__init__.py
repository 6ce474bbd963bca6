"""How a cell becomes an id, a number or a time."""
