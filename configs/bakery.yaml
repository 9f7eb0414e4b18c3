# Three products in three stores. docs/backtests.md says where bakery.csv comes from.
problem:
  type: newsvendor
  outcomes: [demand]
  holding: 1
  backorder: 9
features: [weekday, month, year, is_schoolholiday, is_holiday, is_holiday_next2days, rain,
  temperature, promotion_currentweek, promotion_lastweek]
ambiguity:
  metric: learned
data:
  time: date
  group_by: [store, product]
