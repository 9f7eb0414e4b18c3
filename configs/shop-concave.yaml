# A shop's bread order, with a fee of 2 for each customer who asks for bread, up to the first 100.
problem:
  type: custom
  decisions:
    order: {min: 0, integer: true}
  loss: max(order - bread, 4*(bread - order)) + 2*min(bread, 100)
context: {weekday: FRI, temperature: 18, rain: 0}
