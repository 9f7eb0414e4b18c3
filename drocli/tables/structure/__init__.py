"""Which rows are the header and which are data, as opposed to titles, totals and notes."""
