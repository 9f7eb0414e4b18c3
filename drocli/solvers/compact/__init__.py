"""The compact program of docs/solvers.md, built from a model and its rows."""
