"""The ``mlsc`` command. Its modules import nothing heavy at first, so that ``--help`` and ``list`` answer at once."""
