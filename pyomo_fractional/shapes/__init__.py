"""One feature a folder, with its steps, node relaxations and provers."""
