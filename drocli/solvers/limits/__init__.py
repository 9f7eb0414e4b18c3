"""Limits far beyond the data, such as 1e9 for "no limit", kept out of the solver unless they bind."""
