# The closed-form fit, followed by gradient descent.
name: finetune
