"""Integer variables: indicators, general integers, and mixed-integer backends."""
