"""Learn molecular Hamiltonians and other N-center properties from equivariant features."""
