# Huggett's interest rate, and the share of agents at the limit, against how much they may borrow.
seeds: 1
tables:
  - config: huggett
    title: Huggett's economy
    set: {solver.accuracy: 3e-3}
    vary: {keys: parameters.limit, values: [0.05, 0.1, 0.15, 0.25, 0.4, 0.6], label: borrowing limit}
    show: [r, mass_on_limits.a.low]
