"""The problem types: a file each, holding all that differs between them."""
