# The cost of a time-dependent game, from data (paper, section 5.4).
#
#   -u_t - nu u_xx + |u_x|^2 / 2 = m^4 + V,   m_t - nu m_xx - (m u_x)_x = 0,   m(0) = 1,   u(1) = 0
#
# V is recovered from noisy values of m and V, in a few seconds. "open" marks values that the paper leaves open.
seed: 0                                   # open: the paper shows one draw
problem:
  kind: time_dependent_mfg
  domain: {x: [-0.5, 0.5]}
  horizon: 1
  viscosity: 1/3
  coupling: m^4
  cost: unknown
  initial_density: 1
  terminal_cost: 0
reference:
  cost: (sin(2*pi*x) + 3 * cos(2*pi*x)) / 2
observations:
  m: {count: 75, at: collocation, noise: 1e-3, weight: 1e5}
  V: {count: 9, noise: 1e-3, weight: 1e5}
collocation: {interior: 676, boundary: 20, layout: random}
priors:                                   # open: the length and time scales
  m: {length_scale: 1.5, time_scale: 0.2, weight: 0.5}
  u: {length_scale: 1.5, time_scale: 0.2, weight: 0.5}
  q: {length_scale: 1.5, time_scale: 0.2, weight: 0.5}
  V: {length_scale: 1.5, weight: 13}
solver:
  strategy: [gppi, gppi-as]
  tolerance: 1e-5
  relaxation: 0.5                         # plain gppi oscillates without it; gppi-as does not use it
  initial: {m: 1, u: 1, q: -1, V: 1}      # the paper's Q = 1 is q = -1
