"""Forms as compiled C, which is printed straight from the form compiler's loops and works on several cells at once."""
