"""A Wasserstein GAN as an input model."""
