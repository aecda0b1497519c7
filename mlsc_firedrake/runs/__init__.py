"""One file for each entry point. This is the only code that joins the layers."""
