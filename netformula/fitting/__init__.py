"""Estimators on one assignment: weights, scores and variances; and on many redrawn ones."""
