"""A goal in time: its terms at the output times, over time and at their peak, and how a march reads them."""
