"""Simulation-based calibration of every Stan program. Run `python -m calibration [CASE ...]`."""
