"""Parts of a manifold: constraints, recipes, dependent parameters, and projections onto them."""
