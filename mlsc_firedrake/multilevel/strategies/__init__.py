"""The ways of splitting the error budget. ``controller.STRATEGIES`` lists them."""
