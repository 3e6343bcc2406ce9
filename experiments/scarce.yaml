# The what-if of docs/tutorial.md, for `make gallery`.
problem:
  kind: stationary_mfg
  domain: {x: [0, 2], y: [0, 1]}
  boundary: reflecting
  viscosity: 0.05
  coupling: 1.5 * m
  cost: {result: ../results/gallery/collars/joint.h5}
