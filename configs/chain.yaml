# Tomorrow's order for each store and item of a chain of cafes.
problem:
  type: newsvendor
  outcomes: [units]
  holding: 1        # the cost of a unit left over
  backorder: 4      # the cost of a unit short
  integer: true
forecast: auto
features: [temperature, promotion]
context: {store: harbour, item: soup}   # the series that `solve` decides
data:
  time: date
  group_by: [store, item]
