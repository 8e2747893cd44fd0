"""Study files: a system, an input and settings, in TOML.

`text` reads the file as people save it, `values` and `keys` check all that it says, and `study`
builds the objects.
"""
