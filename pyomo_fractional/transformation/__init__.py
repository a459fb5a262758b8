"""The `fractional.regions` plugin, its blocks, and the regions' outlines."""
