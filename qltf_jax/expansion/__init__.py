"""From any smooth function to the quadratic form that the recursion takes."""
