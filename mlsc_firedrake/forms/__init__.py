"""From the user's methods to checked UFL forms."""
