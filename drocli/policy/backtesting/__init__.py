"""Deciding later rows from earlier ones, and scoring those decisions."""
