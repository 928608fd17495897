# The symmetry-adapted projected Hamiltonian: an orthogonal valence matrix with the large basis's levels.
name: saph
baseline: null  # learn the difference from: guess, relaxed_guess or one_electron
