"""Finding the few rows that decide the optimum."""
