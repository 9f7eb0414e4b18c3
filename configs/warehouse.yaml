# A warehouse's weekly order, which arrives two weeks later.
problem:
  type: newsvendor
  outcomes: [sales]
  holding: 0.2      # the cost of keeping a unit for a week
  backorder: 2      # the margin lost on a unit short
  integer: true
  lead_time: 2
forecast: auto
data:
  time: week
  group_by: [item]
  sold_out: "sold_out = 1"
