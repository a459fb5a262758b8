"""Models that cannot be read as they are typed, restated so that they can."""
