# The symmetry-adapted projected Hamiltonian in the non-orthogonal valence basis.
name: saph_nonorthogonal
baseline: null  # learn the difference from: guess, relaxed_guess or one_electron
