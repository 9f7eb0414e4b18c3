"""The mathematics: losses, contexts, trimmings and transport. NumPy only."""
