# A stationary game in 1D, solved forward (paper, section 5.2).
#
#   -nu u'' + |u'|^2 / 2 + lambda = m^4 + V,   -nu m'' - (m u')' = 0,   int u = 0,   int m = 1
#
# Expect lambda = 1.9938296673, in about 2 seconds. "open" marks values that the paper leaves open.
problem:
  kind: stationary_mfg
  domain: {x: [0, 1]}
  viscosity: 0.5
  coupling: m^4
  cost: 2 * (sin(pi*x)^2 + cos(6*pi*x))
reference: true
collocation: {interior: 100, layout: grid}
priors:
  # open: the length scales. These are short enough for the harmonics of cos(6 pi x).
  m: {length_scale: 0.3, weight: 0.5}
  u: {length_scale: 0.3, weight: 0.5}
  q: {length_scale: 0.3, weight: 0.5}
  lambda: {weight: 0.5}
solver:
  strategy: [gppi, gppi-as]
  tolerance: 1e-5
