"""From the user's distribution to independent coordinates, each with checked quantiles and nested nodes."""
