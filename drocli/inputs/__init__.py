"""A spec and a table, to series of features and outcomes and the contexts to decide for."""
