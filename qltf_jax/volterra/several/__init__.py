"""Several inputs: the parts of each order by their degree in each input."""
