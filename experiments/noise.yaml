# Recovery error against relative noise: the five noise tables of Yang and Zhang's section 5.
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
  - config: hjb_inverse
    title: HJB equation
    field: u
    vary:
      keys: [observations.u.relative_noise, observations.V.relative_noise]
      values: [0, 1e-3, 5e-3, 1e-2, 5e-2]
      label: relative noise
    published:
      GPPI:
        l1: [5.227e-3, 5.280e-3, 5.494e-3, 5.761e-3, 7.912e-3]
        l2: [6.273e-3, 6.332e-3, 6.571e-3, 6.874e-3, 9.453e-3]
        linf: [1.320e-2, 1.324e-2, 1.340e-2, 1.361e-2, 1.599e-2]
  - config: mfg1d_inverse
    title: Stationary game in 1D
    field: m
    vary:
      keys: [observations.m.relative_noise, observations.V.relative_noise]
      values: [0, 1e-3, 5e-3, 1e-2, 5e-2]
      label: relative noise
    published:
      GPPI:
        l1: [9.662e-4, 1.030e-3, 1.424e-3, 2.065e-3, 7.962e-3]
        l2: [1.206e-3, 1.245e-3, 1.578e-3, 2.220e-3, 8.649e-3]
        linf: [3.324e-3, 3.360e-3, 3.504e-3, 3.684e-3, 1.159e-2]
  - config: mfg2d_inverse
    title: Stationary game in 2D, coupling m^2
    field: m
    vary:
      keys: [observations.m.relative_noise, observations.V.relative_noise]
      values: [0, 1e-3, 5e-3, 1e-2, 5e-2]
      label: relative noise
    published:
      GPPI:
        l1: [4.333e-3, 4.437e-3, 4.922e-3, 5.643e-3, 1.303e-2]
        l2: [4.790e-3, 4.909e-3, 5.522e-3, 6.511e-3, 1.718e-2]
        linf: [5.663e-3, 5.929e-3, 7.782e-3, 1.194e-2, 4.577e-2]
      monotone flow:
        l1: [3.198e-3, 3.105e-3, 4.028e-3, 6.387e-3, 3.282e-2]
        l2: [4.277e-3, 4.180e-3, 4.969e-3, 7.670e-3, 3.864e-2]
        linf: [1.142e-2, 1.109e-2, 1.036e-2, 1.413e-2, 6.707e-2]
  - config: mfg2d_inverse_nonquadratic
    title: Stationary game in 2D, coupling m^3.5
    field: m
    vary:
      keys: [observations.m.relative_noise, observations.V.relative_noise]
      values: [0, 1e-3, 5e-3, 1e-2, 5e-2]
      label: relative noise
    published:
      GPPI:
        l1: [5.258e-4, 5.267e-4, 5.463e-4, 5.913e-4, 1.248e-3]
        l2: [6.026e-4, 6.064e-4, 6.328e-4, 6.887e-4, 1.547e-3]
        linf: [1.145e-3, 1.166e-3, 1.276e-3, 1.478e-3, 4.530e-3]
  - config: mfg_time_inverse
    title: Time-dependent game
    field: V
    vary:
      keys: [observations.m.relative_noise, observations.V.relative_noise]
      values: [0, 1e-3, 5e-3, 1e-2, 5e-2]
      label: relative noise
    published:
      GPPI:
        l1: [3.210e-3, 3.478e-3, 5.324e-3, 8.412e-3, 3.570e-2]
        l2: [4.175e-3, 4.400e-3, 6.194e-3, 9.356e-3, 3.869e-2]
        linf: [6.702e-3, 7.355e-3, 1.036e-2, 1.411e-2, 5.657e-2]
