# The cost in an HJB equation with a subquadratic control cost, from data (paper, section 5.1).
#
#   -u_t - nu u_xx + sup over |q| <= 100 of { -u_x (0.1 sin(2 pi x) + 0.5 q) - 0.4 |q|^(4/3) } = V,   u(1) = U_T
#
# V is recovered from noisy values of u and V, in about 2 seconds. "open" marks values that the paper leaves open.
seed: 0                                   # open: the paper shows one draw
problem:
  kind: hjb
  domain: {x: [-0.5, 0.5]}
  horizon: 1
  viscosity: 0.05                         # sigma^2 / 2
  drift: 0.1 * sin(2*pi*x) + 0.5 * q
  control_cost: 0.4 * abs(q)^(4/3)
  control_bound: 100
  terminal_cost: 0.5 + (1 - cos(2*pi*x)) / 8
  cost: unknown
reference:
  cost: 3/16 * (1 - cos(2*pi*x))
observations:
  u: {count: 42, at: collocation, noise: 1e-3, weight: 1e5}
  V: {count: 6, noise: 1e-3, weight: 1e5}
collocation: {interior: 676, boundary: 50, layout: random}
priors:
  u: {length_scale: 0.9, time_scale: 0.9, weight: 0.5}
  V: {length_scale: 0.6, weight: 13}
solver:
  strategy: [gppi, gppi-as]
  tolerance: 1e-5
