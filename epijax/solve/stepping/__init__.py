"""What all solvers share: diffrax's interfaces for a block of runs, and step size control."""
