"""Other ways to the same answers. They need `scripts/setup peers`."""
