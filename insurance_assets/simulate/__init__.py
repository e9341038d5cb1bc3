"""A motor market and a policy history with known truth, for the demo, tests and benchmarks."""

from insurance_assets.simulate.history import History, simulate_history
from insurance_assets.simulate.market import Market, simulate_market

__all__ = ["History", "Market", "simulate_history", "simulate_market"]
