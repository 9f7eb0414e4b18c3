"""Fast routes for tuning, which solves one problem at a whole grid of budgets."""
