"""The generalised linear model: its losses, its one solver and its sandwich errors."""
