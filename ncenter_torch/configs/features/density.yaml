# Correlations of the neighbour density, on atoms and on pairs.
name: density
