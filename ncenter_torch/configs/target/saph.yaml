# The symmetry-adapted projected Hamiltonian: an orthogonal valence matrix with the large basis's levels.
name: saph
baseline: null  # learn the difference from: coarse_scf, gridless_scf, relaxed_guess, guess or one_electron
