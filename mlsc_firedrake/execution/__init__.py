"""Gets samples computed: over MPI ranks, once each, and durably."""
