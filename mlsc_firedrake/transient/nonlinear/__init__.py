"""What a step needs where the equations are steep in u: a storage that is conserved, damping, and a look between stages."""
