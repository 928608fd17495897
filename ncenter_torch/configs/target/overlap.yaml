# The overlap matrix.
name: overlap
baseline: null  # learn the difference from: coarse_scf, gridless_scf, relaxed_guess, guess or one_electron
zero: free      # of a crystal's energies: the fit is blind to it; labels trusts that all crystals share one
