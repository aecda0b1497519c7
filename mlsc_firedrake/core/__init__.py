"""What all layers share: the types of a sample, arrays, digests, the disk and the log."""
