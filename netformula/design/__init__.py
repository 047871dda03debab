"""Assignment laws, and the propensities and conditional means that follow from them."""
