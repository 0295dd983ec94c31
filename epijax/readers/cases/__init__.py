"""Case files: from a sheet to observed series on the model's time axis."""
