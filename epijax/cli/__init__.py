"""The command line. Modules here import the heavy libraries only when a command needs them."""
