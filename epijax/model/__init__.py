"""Models and the values they run with. Mathematics only: no files, no printing."""
