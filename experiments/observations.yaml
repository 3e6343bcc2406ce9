# Recovery error against the number of observations: the three such tables of Yang and Zhang's section 5.
# The published figures are theirs: one draw each, measured against a coarse finite-difference solution.
seeds: 5
methods:
  # The paper's method with its settings; gppi reaches the same fixed point more slowly.
  gppi-as: {solver.strategy: gppi-as}
  # The same data, with nothing set by hand.
  joint:
    solver: {strategy: joint}
    priors: null
    collocation: null
    observations.u.weight: null
    observations.m.weight: null
    observations.V.weight: null
tables:
  - config: mfg1d_inverse
    title: Stationary game in 1D
    field: m
    vary:
      keys: [observations.m.count, observations.V.count]
      values: [5, 7, 9, 11, 14]
      label: observations of m, and of V
    published:
      GPPI:
        l1: [2.477e-2, 1.597e-2, 8.356e-3, 1.101e-3, 1.074e-3]
        l2: [2.906e-2, 1.835e-2, 9.822e-3, 1.430e-3, 1.370e-3]
        linf: [4.819e-2, 3.315e-2, 1.803e-2, 3.590e-3, 3.421e-3]
  - config: mfg2d_inverse_nonquadratic
    title: Stationary game in 2D, coupling m^3.5
    field: m
    vary:
      keys: [observations.m.count, observations.V.count]
      values: [12, 17, 25, 39, 69]
      label: observations of m, and of V
    published:
      GPPI:
        l1: [2.794e-2, 2.150e-2, 8.417e-3, 2.490e-3, 6.246e-4]
        l2: [3.586e-2, 2.782e-2, 1.096e-2, 3.233e-3, 7.936e-4]
        linf: [8.137e-2, 7.472e-2, 3.235e-2, 1.037e-2, 1.659e-3]
  - config: mfg_time_inverse
    title: Time-dependent game
    field: V
    vary:
      keys: [observations.V.count]
      values: [5, 6, 7, 9, 11]
      label: observations of V
    published:
      GPPI:
        l1: [2.110e-1, 9.041e-2, 2.831e-2, 3.372e-3, 2.266e-3]
        l2: [2.392e-1, 1.063e-1, 3.222e-2, 4.074e-3, 2.403e-3]
        linf: [3.300e-1, 1.597e-1, 4.589e-2, 6.508e-3, 3.492e-3]
