"""Long studies. Run each as `scripts/python -m benchmarks.NAME` from the repository's root."""
