"""Causal effects of a price or a treatment, by cross-fitted scores."""
