"""What the default decides. `docs/default.md` gives each idea with its evidence."""
