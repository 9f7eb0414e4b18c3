format: 1
problem:
  type: newsvendor
  outcomes: [bread, rolls]
  price: {bread: 3, rolls: 1}
  cost: {bread: 1, rolls: 0.3}
  salvage: 0.1
  integer: true
  max: {rolls: 150}
  constraints: ["bread + rolls <= 220"]
features: [weekday, temperature, yesterday]
context: {weekday: [FRI, SAT], temperature: {min: 2}}
ambiguity: {alpha: {neighbors: 8}, budget: tune, scale: {temperature: 5}, support: {bread: {min: 0}}}
tune: {resamples: 5, reliability: 0.8, excess: [0.5], select: tightest, seed: 3}
data:
  time: date
  where: "rain < 15"
  missing: drop
  derive: {yesterday: {lag: 1, of: bread}}
