# The density matrix of both spins, in the ordinary basis.
name: density
baseline: null  # learn the difference from: coarse_scf, gridless_scf, relaxed_guess, guess or one_electron
