# The paper's portfolio: six assets whose returns follow three features.
problem:
  type: portfolio
  outcomes: [y1, y2, y3, y4, y5, y6]
  tail: 0.5           # CVaR averages the worst half of the outcomes
  return_weight: 0.1
context: {z1: 1000, z2: 0.01, z3: 5}
ambiguity:
  alpha: log
