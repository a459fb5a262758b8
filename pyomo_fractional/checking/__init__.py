"""The last check: points and claims held to the model as it was typed."""
