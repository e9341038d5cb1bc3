"""A module for each file format: from bytes to untyped cells."""
