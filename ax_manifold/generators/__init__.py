"""Glue between Ax and the mathematics: adapters, generators and methods."""
