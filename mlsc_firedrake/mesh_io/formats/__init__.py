"""Readers of mesh files other than Gmsh's.

Each knows what is harmless in its format, and raises ``InputError`` with the name of anything else that it does not
read. ``ValueError`` and ``LookupError`` mean that the file is damaged.
"""
