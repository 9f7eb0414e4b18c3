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
