"""Two examples with a second stage: a wind farm's day-ahead offer, and stock held in depots."""

import numpy as np

from drocli.samples.worlds import Random

SPECS = {
    "wind": """\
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
  loss: 30*battery + 110*bought - 20*sold - price*offer
context: {forecast: 28, load: 60}
ambiguity:
  alpha: sqrt
  support:
    output: {min: 0, max: 50}
""",
    "depots": """\
# Pallets to hold in three depots, shipped to three towns once their orders are in.
problem:
  type: custom
  decisions:
    north: {min: 0, integer: true}
    south: {min: 0, max: 60, integer: true}
    hub: {min: 0, integer: true}
  recourse:
    decisions:
      n_ash: {min: 0}             # shipped from north to ash
      s_elm: {min: 0}
      s_oak: {min: 0}
      h_ash: {min: 0}
      h_elm: {min: 0}
      h_oak: {min: 0}
      no_ash: {min: 0}            # orders that go unserved
      no_elm: {min: 0}
      no_oak: {min: 0}
    constraints:
      - n_ash <= north
      - s_elm + s_oak <= south
      - h_ash + h_elm + h_oak <= hub
      - n_ash + h_ash + no_ash >= ash
      - s_elm + h_elm + no_elm >= elm
      - s_oak + h_oak + no_oak >= oak
  loss: >
    3*(north + south + hub) + n_ash + s_elm + s_oak
    + 2.5*(h_ash + h_elm + h_oak) + 12*(no_ash + no_elm + no_oak)
context: {temperature: 24, promotion: 1}
ambiguity:
  alpha: sqrt
""",
}


def wind(random: Random, days: int = 365) -> dict[str, list[float]]:
    """The output errs most halfway up the power curve, and the price falls when the wind blows."""
    forecast, load = 50 * random.beta(1.3, 1.8, days), random.normal(55, 8, days)
    doubt = 2 + 7 * np.sin(np.pi * forecast / 50)
    output = np.clip(forecast + doubt * random.standard_normal(days), 0, 50)
    price = 15 + load - 0.5 * output + 6 * random.standard_normal(days)
    columns = {"forecast": forecast, "load": load, "output": output, "price": price}
    return {name: (values.round(1) + 0.0).tolist() for name, values in columns.items()}


def depots(random: Random, weeks: int = 260) -> dict[str, list[float]]:
    """Orders that rise with the temperature and with a promotion, and that the towns share some luck in."""
    temperature, promotion = random.normal(18, 6, weeks), (random.random_sample(weeks) < 0.4).astype(int)
    trade = np.exp(0.03 * (temperature - 18) + 0.25 * promotion + 0.08 * random.standard_normal(weeks))
    orders = {
        town: random.poisson(size * trade).tolist() for town, size in (("ash", 20), ("elm", 30), ("oak", 25))
    }
    return {"temperature": temperature.round(1).tolist(), "promotion": promotion.tolist(), **orders}


TABLES = {"wind": wind, "depots": depots}
