# The symmetry-adapted projected Hamiltonian in the non-orthogonal valence basis.
name: saph_nonorthogonal
baseline: null  # learn the difference from: coarse_scf, gridless_scf, relaxed_guess, guess or one_electron
