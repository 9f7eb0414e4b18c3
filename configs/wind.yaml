# A wind farm's day-ahead offer for one hour, in MWh. The output and the price are both uncertain.
problem:
  type: custom
  decisions:
    offer: {min: 0, max: 50}
  recourse:                       # decided once the output is known
    decisions:
      battery: {min: 0, max: 4}
      bought: {min: 0}            # to cover a shortfall
      sold: {min: 0}              # the surplus
    constraints:
      - output + battery + bought - sold = offer
  loss: 30*battery + up*bought - down*sold - price*offer
parameters: [up, down]            # the day's prices for a shortfall and for a surplus
context: {forecast: 28, load: 60, up: 110, down: 20}
ambiguity:
  alpha: sqrt
  support:
    output: {min: 0, max: 50}
