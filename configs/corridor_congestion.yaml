# Congestion in a corridor: moving costs more where it is crowded.
#
#   -u_t - nu u_xx + |u_x|^2 / (2 (1 + 2 m)) = 0,   m_t - nu m_xx - (m u_x / (1 + 2 m))_x = 0,   walls at both ends
#
# The thin front of the crowd runs ahead while its bulk lags. Expect about 3 seconds.
problem:
  kind: time_dependent_mfg
  domain: {x: [0, 2]}
  boundary: reflecting
  horizon: 1.5
  viscosity: 0.05
  control_cost: (1 + 2*m) * q^2 / 2
  initial_density: exp(4 * cos(pi*x/2))
  normalize_density: true
  terminal_cost: 1.5 * cos(pi*x/2)
