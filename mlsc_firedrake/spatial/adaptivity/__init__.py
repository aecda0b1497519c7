"""MARK, and the loop that joins the four steps."""
