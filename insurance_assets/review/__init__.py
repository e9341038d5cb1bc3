"""How a model and its prices moved from one run to another."""
