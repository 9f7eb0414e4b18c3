"""Problem to Solution. Solvers know blocks of affine pieces, never newsvendors or portfolios."""
