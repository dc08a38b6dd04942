"""Meshes, neighbour graphs, correlation functions and bases."""
