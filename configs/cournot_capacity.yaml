# Firms choose their capacity x in a market whose price falls with the mean capacity (Cournot competition).
#
#   dX = (q - wear X) dt + sqrt(2 nu) dW,   running cost q^2 / 2 - X (demand(t) - mean X) + X^2 / 2
#
# convolve(m, x) is the integral of (x - x') m(x'), so x - convolve(m, x) is the mean capacity.
# Demand jumps smoothly at t = 2; firms invest ahead of it, and stop before the horizon. Expect about 5 seconds.
parameters: {wear: 0.3}
problem:
  kind: time_dependent_mfg
  domain: {x: [0, 2]}
  boundary: reflecting
  horizon: 5
  viscosity: 0.04
  drift: q - wear * x
  coupling: x * (x - convolve(m, x))
  cost: x^2 / 2 - x * (1.8 + 0.8 * tanh(2 * (t - 2)))
  initial_density: exp(-(x - 0.5)^2 / 0.1)
  normalize_density: true
