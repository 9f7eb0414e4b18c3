problem:
  type: custom
  decisions: {offer: {min: 0, max: 150}}
  loss: "max(5*(offer - bread), 2*(bread - offer)) - 0.5*bread"
context: {temperature: 3}
ambiguity: {p: 2, norm: 2, alpha: {kernel: {shape: gaussian, bandwidth: 0.3}}, budget: {excess: 0.1}}
