"""The likelihoods: Gaussian cross-spectra with their backgrounds, and cACG mixtures."""
