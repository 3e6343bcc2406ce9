# A crowd crosses a room around a costly region.
#
#   -u_t - nu Lap u + |grad u|^2 / 2 = m / 5 + V,   m_t - nu Lap m - div(m grad u) = 0,   walls on all sides
#
# It starts on the left and wants to end on the right. Expect it to part around the middle, in about 6 seconds.
problem:
  kind: time_dependent_mfg
  domain: {x: [0, 1], y: [0, 1]}
  boundary: reflecting
  horizon: 0.6
  viscosity: 0.15
  coupling: m / 5
  cost: 5 * exp(-norm(x - 0.5, y - 0.5)^2 / 0.04)
  initial_density: exp(1.5 * cos(pi*x))
  normalize_density: true
  terminal_cost: 0.7 * cos(pi*x)
