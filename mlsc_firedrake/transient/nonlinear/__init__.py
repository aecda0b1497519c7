"""What a step needs where the equations are steep in u: conservation, damping, and a look between stages."""
