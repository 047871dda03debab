"""What a fit found, as plain values that can be stored, and tests of hypotheses about them."""
