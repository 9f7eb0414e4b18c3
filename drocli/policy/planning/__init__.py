"""The next orders for every series of a table, from its stock where there is any."""
