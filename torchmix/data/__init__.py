"""`Profiles`, the table behind them, and preprocessing."""
