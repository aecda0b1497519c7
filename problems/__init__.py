"""The built-in problems: one class in each file, written against the public interface alone."""
