"""Check arguments, choose a method, run the engine and wrap the result."""
