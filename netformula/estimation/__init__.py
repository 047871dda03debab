"""Scores, adjustment and network HAC variances: arrays in, arrays out. No formulas here."""
