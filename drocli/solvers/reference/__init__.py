"""The paper's own row-by-row program, in Pyomo."""
