"""What the two count models share: terms, likelihoods, latent draws, fit methods and plots."""
