"""The sum, the recursion and the signal algebra: pure functions that know no particular model."""
