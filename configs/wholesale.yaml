# A wholesaler's daily orders. Each item's supplier, lead time and order days are in wholesale-stock.csv.
problem:
  type: newsvendor
  outcomes: [qty]
  integer: true
  shortage: waits       # customers wait for what is out of stock
  holding_rate: 0.25    # keeping a unit for a year costs a quarter of its cost
  fill_rate: 0.98       # the share of all units to serve at once
  shared_limits:
    - {use: cost, at_least: min_value, per: supplier}   # order this much or nothing
forecast: auto
data:
  time: date
  group_by: [sku]
  period: day
  gaps: zero            # a day without a line sold nothing
