"""The expression graph as a `Problem` of arrays. Nothing here solves anything."""
