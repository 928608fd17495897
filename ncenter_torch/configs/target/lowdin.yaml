# The Löwdin-orthogonalised Fock matrix, S^-1/2 F S^-1/2.
name: lowdin
baseline: null  # or guess: learn the difference from the initial guess
