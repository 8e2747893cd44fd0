"""One module for each table of a study file: its keys and, where it describes one, its object."""
