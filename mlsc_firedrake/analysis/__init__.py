"""What is found out about a problem once, before the adaptive solver takes any sample."""
