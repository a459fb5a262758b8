"""The steps in their three stages, and the status that a search has earned."""
