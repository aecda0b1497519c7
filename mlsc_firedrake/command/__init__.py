"""The ``mlsc`` command: its arguments, loading a problem's file, and printing."""
