# Pallets to hold in two depots, shipped to three towns once their orders are in.
problem:
  type: custom
  decisions:
    north: {min: 0, integer: true}
    south: {min: 0, max: 60, integer: true}
  recourse:
    decisions:
      n_ash: {min: 0}
      n_elm: {min: 0}
      s_elm: {min: 0}
      s_oak: {min: 0}
      no_ash: {min: 0}            # orders that go unserved
      no_elm: {min: 0}
      no_oak: {min: 0}
    constraints:
      - n_ash + n_elm <= north
      - s_elm + s_oak <= south
      - n_ash + no_ash >= ash
      - n_elm + s_elm + no_elm >= elm
      - s_oak + no_oak >= oak
  loss: >
    4*north + 3*south + n_ash + 2*n_elm + 2.5*s_elm + s_oak
    + 15*(no_ash + no_elm + no_oak)
context: {temperature: 24, promotion: 1}
ambiguity:
  alpha: sqrt
