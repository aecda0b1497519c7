"""The entry points, which are the only code that joins the layers."""
