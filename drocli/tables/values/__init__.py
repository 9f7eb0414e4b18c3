"""Cells as numbers, dates and categories."""
