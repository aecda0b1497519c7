"""The controller runs the strategy that the settings name, and has its answer audited."""
