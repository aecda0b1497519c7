"""What is learnt about a problem once, on its first mesh."""
