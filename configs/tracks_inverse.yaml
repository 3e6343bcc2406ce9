# The cost behind animals' tracks in a fenced field, and their viscosity.
#
#   -nu Laplace(u) + |grad u|^2 / 2 + lambda = 0.3 m + V,   -nu Laplace(m) - div(m grad u) = 0,   V and nu unknown
#
# The tracks are not measurements: experiments/tutorial_tracks.py simulates them with nu = 0.05, under a cost with a
# hill of 0.4 at (0.5, 0.3) and a hollow of 0.4 at (1.4, 0.6). Expect both, in about ten seconds.
parameters:
  nu: {guess: 0.1, range: [0, inf]}
problem:
  kind: stationary_mfg
  domain: {x: [0, 2], y: [0, 1]}
  boundary: reflecting
  viscosity: nu
  coupling: 0.3 * m
  cost: unknown
observations:
  tracks:
    file: tracks_inverse.csv
    columns: {id: animal, t: minutes, x: east, y: north}
    scale: {t: 1/60, x: 0.001, y: 0.001}
