# Flocking: agents are drawn to others nearby, and dislike being packed.
#
#   -nu Lap u + |grad u|^2 / 2 + lambda = m / 5 - K * m + V,   -nu Lap m - div(m grad u) = 0
#
# A faint preference V decides where the flock gathers; attraction makes it tight. Expect about 5 seconds.
parameters: {pull: 5, reach: 0.25}
problem:
  kind: stationary_mfg
  domain: {x: [0, 1], y: [0, 1]}
  viscosity: 0.08
  coupling: m / 5 - pull * convolve(m, exp(-(sin(pi*x)^2 + sin(pi*y)^2) / (pi*reach)^2))
  cost: 0.15 * (cos(2*pi*x) + cos(2*pi*y))
