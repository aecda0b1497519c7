"""The modes of Gaussian random fields on a box.

A field with mean zero and the covariance C has the Karhunen-Loève expansion

    g(x) = sum_n sqrt(lambda_n) phi_n(x) y_n,    where    integral C(x, x') phi_n(x') dx' = lambda_n phi_n(x).

The y_n are independent and standard normal, and the phi_n are orthonormal over the box (Ghanem and Spanos, 1991).
Here, mode n is sqrt(lambda_n) phi_n.

Fingerprints of stored samples hold the names of the classes of modes, and of all their attributes.
"""
