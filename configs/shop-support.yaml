# A shop's orders, where the till can never serve more than 450 loaves and rolls in a day.
problem:
  type: newsvendor
  outcomes: [bread, rolls]
  holding: 1
  backorder: {bread: 4, rolls: 2}
context: {weekday: SAT, temperature: 22, rain: 0}
ambiguity:
  support_constraints:
    - bread + rolls <= 450
