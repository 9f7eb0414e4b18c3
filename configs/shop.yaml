# A shop's bread order, from the weekday and the weather.
problem:
  type: newsvendor
  outcomes: [bread]
  holding: 1        # the cost of a loaf left over
  backorder: 4      # the cost of a loaf short
  integer: true
context:
  weekday: FRI
  temperature: 18
  rain: 0
ambiguity:
  alpha: sqrt       # stand for the square root of the number of rows
  scale: {weekday: 0.2}   # another weekday is farther than any usual change in the weather
data:
  time: date
