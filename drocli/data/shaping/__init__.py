"""From the shape of an export to one row for each series and period."""
