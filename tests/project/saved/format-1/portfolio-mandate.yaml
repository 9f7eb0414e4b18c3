problem:
  type: portfolio
  outcomes: [y1, y2, y3, y4]
  tail: 0.2
  return_weight: 1
  min: -0.2
  previous: {y1: 0.5, y2: 0.5}
  trading_cost: 1
  max_turnover: 1.2
  max_holdings: 3
  min_position: 0.1
region:
  constraints: ["z1 + 5000*z2 <= 1100"]
ambiguity: {norm: inf, alpha: 0.3, budget: {total: 0.2}}
