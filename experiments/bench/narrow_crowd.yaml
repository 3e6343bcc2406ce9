# A narrow crowd between walls, with little noise, that spreads out and gathers again.
problem:
  kind: time_dependent_mfg
  domain: {x: [0, 1]}
  boundary: reflecting
  horizon: 1
  viscosity: 0.005
  coupling: m / 2
  initial_density: exp(-50 * (x - 0.5)^2)
  terminal_cost: (x - 0.5)^2
