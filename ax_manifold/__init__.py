"""Bayesian optimisation over manifolds and large boxes, inside Ax."""
