"""Section 3 of Lang, Scheichl and Silvester (2019), study by study."""
