"""geoopt's geometries as manifolds with a domain. `translate.domain` is the way in."""
