# A smooth periodic game in the plane, in which moving is dearer where it is dense.
problem:
  kind: time_dependent_mfg
  domain: {x: [0, 1], y: [0, 1]}
  horizon: 1
  viscosity: 0.7
  control_cost: m^0.5 * norm(q)^2 / 2
  coupling: m
  cost: sin(2*pi*x) + cos(2*pi*y)
  initial_density: 1 + 0.5*cos(2*pi*x)*cos(2*pi*y)
  terminal_cost: cos(2*pi*x)
