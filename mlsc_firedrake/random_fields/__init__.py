"""The modes of Gaussian random fields on a box."""
