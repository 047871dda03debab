"""A compiled experiment: everything that is fixed before treatment is drawn, and fits on it."""
