# The density matrix of both spins, in the ordinary basis.
name: density
baseline: null  # learn the difference from: guess, relaxed_guess or one_electron
