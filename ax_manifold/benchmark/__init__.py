"""Problems, peers and a runner. See `python -m ax_manifold.benchmark --help`."""
