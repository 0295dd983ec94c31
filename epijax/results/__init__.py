"""What is made from a job's finished results: slices, tables and sensitivity indices."""
