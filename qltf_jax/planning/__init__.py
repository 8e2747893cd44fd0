"""Which lines exist and which of them meet, and what work costs."""
