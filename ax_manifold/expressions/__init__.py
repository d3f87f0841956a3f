"""The parser of objectives, outcome constraints and parameter constraints. It executes nothing."""
