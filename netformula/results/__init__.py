"""The result object, and its summaries, tables and plots."""
