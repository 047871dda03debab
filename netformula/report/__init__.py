"""Results as documents, tables, plots and prose. Nothing here fits a model."""
