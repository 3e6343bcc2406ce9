# The paper's HJB equation (section 5.1) with its cost known.
#
#   -u_t - nu u_xx + sup over |q| <= 100 of { -u_x (0.1 sin(2 pi x) + 0.5 q) - 0.4 |q|^(4/3) } = V,   u(1) = U_T
#
# The paper does not solve it forward, so the resolution is left automatic. Expect u to 1e-5, in about 3 seconds.
problem:
  kind: hjb
  domain: {x: [-0.5, 0.5]}
  horizon: 1
  viscosity: 0.05
  drift: 0.1 * sin(2*pi*x) + 0.5 * q
  control_cost: 0.4 * abs(q)^(4/3)
  control_bound: 100
  terminal_cost: 0.5 + (1 - cos(2*pi*x)) / 8
  cost: 3/16 * (1 - cos(2*pi*x))
reference: true
solver:
  strategy: [gppi, gppi-as]
