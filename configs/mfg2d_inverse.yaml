# The cost of a stationary game in 2D, from data (paper, section 5.3.2).
#
#   -nu Lap u + |grad u|^2 / 2 + lambda = m^2 + V,   -nu Lap m - div(m grad u) = 0,   int u = 0,   int m = 1
#
# V is recovered from noisy values of m and V. Expect lambda near 0.9295, in a few seconds.
# "open" marks values that the paper leaves open.
seed: 0                                   # open: the paper shows one draw
problem:
  kind: stationary_mfg
  domain: {x: [-0.5, 0.5], y: [-0.5, 0.5]}
  viscosity: 0.3
  coupling: m^2
  cost: unknown
reference:
  cost: -1.4 * (sin(2*pi*x) + cos(4*pi*y) + sin(4*pi*y))
observations:
  m: {count: 40, at: collocation, noise: 1e-3, weight: 1e5}
  V: {count: 90, noise: 1e-3, weight: 1e5}
collocation: {interior: 361, layout: random}
priors:                                   # open: the length scales
  m: {length_scale: 1.0, weight: 0.5}
  u: {length_scale: 1.0, weight: 0.5}
  q: {length_scale: 1.0, weight: 0.5}
  V: {length_scale: 1.0, weight: 0.5}
  lambda: {weight: 0.5}
solver:
  strategy: [gppi, gppi-as]
  tolerance: 1e-5
