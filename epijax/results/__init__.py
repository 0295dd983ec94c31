"""What can be made of a store afterwards: sensitivity indices and tables."""
