"""A plan or a backtest as one HTML file, which needs no network. `rendering.py` has what the two share."""
