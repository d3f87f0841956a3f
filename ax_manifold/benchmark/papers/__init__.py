"""The main experiments of the five papers, with their comparators. See `docs/papers.md`."""
