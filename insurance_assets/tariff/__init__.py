"""A tariff as plain tables, and the price that it gives a risk."""
