# The cost of a stationary game in 1D, from data (paper, section 5.3.1).
#
#   -nu Lap u + |grad u|^2 / 2 + lambda = m^3 + V,   -nu Lap m - div(m grad u) = 0,   int u = 0,   int m = 1
#
# V is recovered from noisy values of m and V. Expect lambda near 1.0024, in a few seconds.
# "open" marks values that the paper leaves open.
seed: 0                                   # open: the paper shows one draw
problem:
  kind: stationary_mfg
  domain: {x: [0, 1]}
  viscosity: 0.3
  coupling: m^3
  cost: unknown
reference:
  cost: (sin(2*pi*x) + cos(4*pi*x)) / 2
observations:
  m: {count: 5, at: collocation, noise: 1e-3, weight: 1e5}
  V: {count: 13, noise: 1e-3, weight: 1e5}
collocation: {interior: 100, layout: random}
priors:                                   # open: the length scales
  m: {length_scale: 1.0, weight: 0.5}
  u: {length_scale: 1.0, weight: 0.5}
  q: {length_scale: 1.0, weight: 0.5}
  V: {length_scale: 1.0, weight: 0.5}
  lambda: {weight: 0.5}
solver:
  strategy: [gppi, gppi-as]
  tolerance: 1e-5
