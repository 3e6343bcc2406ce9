# Iterations, seconds and lambda for each strategy and for finite differences on the paper's grids.
# The published figures are from Yang and Zhang's section 5; their seconds are from an Apple M2.
seeds: 5
tables:
  - config: mfg1d_forward
    title: Stationary game in 1D, forward
    differences: [100]
    published:
      GPPI: {iterations: 16, seconds: 3.749, lambda: 2.0029773}
      GPPI-AS: {iterations: 5, seconds: 0.736, lambda: 2.0029776}
      finite differences: {lambda: 2.0033664}
  - config: mfg1d_inverse
    title: Stationary game in 1D, inverse
    differences: [500]
    published:
      GPPI: {iterations: 36, seconds: 5.236, lambda: 1.0023512}
      GPPI-AS: {iterations: 4, seconds: 0.898, lambda: 1.0023513}
      finite differences: {lambda: 1.0072959}
  - config: mfg2d_inverse
    title: Stationary game in 2D, coupling m^2
    differences: [30, 30]
    published:
      GPPI: {iterations: 43, seconds: 8.689, lambda: 0.9257646}
      GPPI-AS: {iterations: 4, seconds: 4.477, lambda: 0.9257647}
      finite differences: {lambda: 0.9272171}
  - config: mfg2d_inverse_nonquadratic
    title: Stationary game in 2D, coupling m^3.5
    differences: [30, 30]
    published:
      GPPI: {iterations: 51, seconds: 25.010, lambda: 0.9995050}
      GPPI-AS: {iterations: 4, seconds: 9.184, lambda: 0.9995050}
      finite differences: {lambda: 1.0013002}
  - config: mfg_time_inverse
    title: Time-dependent game
    differences: [40, 40]
    published:
      GPPI: {iterations: 38, seconds: 16.038}
      GPPI-AS: {iterations: 5, seconds: 8.296}
  - config: hjb_inverse
    title: HJB equation
    differences: [40, 40]
