"""The forms on one mesh as numbers, vectors and matrices, with no symbolic work after the first."""
