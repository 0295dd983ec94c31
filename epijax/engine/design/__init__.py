"""Which runs there are, and how they are cut into chunks."""
