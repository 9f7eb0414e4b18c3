# A shop's orders, judged half by the mean cost and half by the worst tenth of days.
problem:
  type: newsvendor
  outcomes: [bread, rolls]
  holding: 1
  backorder: {bread: 4, rolls: 2}
  integer: true
  risk: {tail: 0.1, weight: 0.5}
context: {weekday: FRI, temperature: 18, rain: 0}
