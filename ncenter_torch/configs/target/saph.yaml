# The symmetry-adapted projected Hamiltonian: an orthogonal valence matrix with the large basis's levels.
name: saph
baseline: null  # or guess: learn the difference from the initial guess
