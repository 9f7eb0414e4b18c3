"""drotrimm and the baselines."""
