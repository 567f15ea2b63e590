"""Exact, fast Bayesian regression for spatial panels."""
