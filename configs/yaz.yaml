# A restaurant's steak order. docs/backtests.md says where yaz.csv comes from.
problem:
  type: newsvendor
  outcomes: [steak]
  holding: 1
  backorder: 9
features: [weekday, month, year, is_holiday, weekend, wind, clouds, rain, sunshine, temperature]
ambiguity:
  metric: learned
data:
  time: date
  where: "is_closed = 0"
