"""Prices, and what a reviewer needs to accept them."""
