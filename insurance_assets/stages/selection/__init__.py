"""Who bought, and what that does to the market's cost."""
