"""The guards. Each is one entry, with its figure, its threshold and its message."""
