"""Linear and conic programs, and the solvers that they are handed to."""
