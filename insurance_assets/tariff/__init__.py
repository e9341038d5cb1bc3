"""A tariff as plain tables, and the price that it gives a risk."""

from insurance_assets.tariff.model import Tariff

__all__ = ["Tariff"]
