# The cost behind a table of agents' positions.
#
#   -nu u'' + |u'|^2 / 2 + lambda = m + V,   -nu m'' - (m u')' = 0,   walls at both ends,   V unknown
#
# The positions are not measurements: they are those of simulated agents, who follow the best policy for the cost
# V = cos(2 pi x) / 2 + x. Expect that V, less its mean, inside the band, in about 2 seconds.
problem:
  kind: stationary_mfg
  domain: {x: [0, 1]}
  boundary: reflecting
  viscosity: 0.1
  coupling: m
  cost: unknown
observations:
  agents: {file: agents_inverse.csv}
