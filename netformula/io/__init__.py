"""Readers for tables, edge lists and formula files."""

from netformula.io.readers import read_edges, read_table, read_text

__all__ = ["read_edges", "read_table", "read_text"]
