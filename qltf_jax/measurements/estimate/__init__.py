"""QLTFs from measurements alone, and the design of that experiment."""
