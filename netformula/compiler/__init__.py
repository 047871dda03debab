"""Syntax tree, data and network to sparse transforms of the treatment vector."""
