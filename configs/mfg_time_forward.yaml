# The paper's time-dependent game (section 5.4) with its cost known.
#
#   -u_t - nu u_xx + |u_x|^2 / 2 = m^4 + V,   m_t - nu m_xx - (m u_x)_x = 0,   m(0) = 1,   u(1) = 0
#
# The paper does not solve it forward, so the resolution is left automatic. Expect m to 1e-5, in about 2 seconds.
problem:
  kind: time_dependent_mfg
  domain: {x: [-0.5, 0.5]}
  horizon: 1
  viscosity: 1/3
  coupling: m^4
  cost: (sin(2*pi*x) + 3 * cos(2*pi*x)) / 2
  initial_density: 1
  terminal_cost: 0
reference: true
solver:
  strategy: [gppi, gppi-as]
  relaxation: 0.5                         # plain gppi oscillates without it; gppi-as does not use it
