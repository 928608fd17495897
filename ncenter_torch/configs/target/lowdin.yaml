# The Löwdin-orthogonalised Fock matrix, S^-1/2 F S^-1/2.
name: lowdin
baseline: null  # learn the difference from: guess, relaxed_guess or one_electron
