"""Bytes to rows and columns, with a reader for each file format."""
