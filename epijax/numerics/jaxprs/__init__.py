"""Reading and rewriting jaxprs, the traced form of a JAX function."""
