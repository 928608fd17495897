# The overlap matrix.
name: overlap
baseline: null  # learn the difference from: coarse_scf, gridless_scf, relaxed_guess, guess or one_electron
