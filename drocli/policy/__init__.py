"""Fit on a table and a spec, then decide. `base.py` says what a policy is.

Each command is a module of its own (`solve`, `batch`, `plan`, `backtest`), which loads only when it is run.
"""
