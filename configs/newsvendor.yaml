# The paper's newsvendor: one feature, and a demand drawn from a mixture.
problem:
  type: newsvendor
  outcomes: [y]
  holding: 1
  backorder: 10
context: {z: 0.44}
ambiguity:
  alpha: log
  scale: none
