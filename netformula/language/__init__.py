"""Text to syntax tree, with source positions. This layer knows no data."""
