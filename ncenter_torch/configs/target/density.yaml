# The density matrix of both spins, in the ordinary basis.
name: density
baseline: null  # or guess: learn the difference from the initial guess
