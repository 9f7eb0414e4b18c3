"""Choosing the budget: the candidates, two ways to score them, and the choice."""
