"""Problems beyond a mean of affine pieces on a box: recourse, risk, limits, concave terms and polytopes."""
