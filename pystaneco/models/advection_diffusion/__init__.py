"""The advection-diffusion model."""
