# Solve for the weights directly.
name: closed_form
