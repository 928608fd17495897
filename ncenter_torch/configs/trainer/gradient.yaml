# Gradient descent with Lightning.
name: gradient
