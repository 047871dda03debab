"""The stages in their order, from a model's inputs to a fit's results."""
