"""What users write problems with, beside Firedrake's own names."""
