"""Warnings on the health of the data. They change no result."""
