"""Read and write files. No mathematics."""
