"""Gets samples computed: spread over MPI ranks, once each, and kept on disk."""
