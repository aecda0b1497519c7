"""Firedrake's private names and PyOP2's data, so that no other folder need change with their releases."""
