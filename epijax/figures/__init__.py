"""Pictures of stores. Each kind is a function that draws one `Panel` on one axis."""
