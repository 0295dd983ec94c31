"""What a spec means: its names, values and files, resolved against its model."""
