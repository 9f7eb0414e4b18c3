"""The worst-case distribution, from the duals of a solve."""
