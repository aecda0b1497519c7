"""UFL expressions by themselves: their parts, their values at points, and their ranges on boxes."""
