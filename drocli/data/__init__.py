"""Files to a clean table, and the table to series of features and outcomes."""
