"""Robust decisions from side information."""

__version__ = "0.1.0"
