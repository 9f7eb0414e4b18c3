"""What is fitted to the rows before a solve: forests and polynomials."""
