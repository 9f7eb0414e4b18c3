# The best mean return whose worst fifth of outcomes loses at most 70 on average.
problem:
  type: portfolio
  outcomes: [y1, y2, y3, y4, y5, y6]
  tail: 1             # with these two, the cost is minus the mean return
  return_weight: 0
  limits:
    - {tail: 0.2, at_most: 70}
context: {z1: 1000, z2: 0.01, z3: 5}
ambiguity:
  alpha: log
