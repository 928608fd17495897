"""The Hydra configs. Each command has a file here, whose text is also its --help."""
