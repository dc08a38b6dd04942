"""The multiresolution model of dynamics."""
