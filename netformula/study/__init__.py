"""Many fits of one model: comparisons, sensitivity, simulation and randomisation tests."""
