"""Drafting a book from files that have none: what `init` does."""
