"""The command line."""

from netformula.cli.run import main

__all__ = ["main"]
