"""The order recursion and the n-fold sum, as pure functions that know no particular model."""
