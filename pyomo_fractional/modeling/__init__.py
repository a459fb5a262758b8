"""What users put in a model. Pickles name these modules, so they must not move."""
