# A stationary game in 3D, between a floor and a ceiling.
#
#   -nu Lap u + |grad u|^2 / 2 + lambda = m^2 + V,   -nu Lap m - div(m grad u) = 0,   walls in z
#
# Expect m to 1e-4, in about 5 seconds.
problem:
  kind: stationary_mfg
  domain: {x: [0, 1], y: [0, 1], z: [0, 1]}
  boundary: {z: reflecting}
  viscosity: 0.1
  coupling: m^2
  cost: sin(2*pi*x) + z * cos(2*pi*y)
reference: true
