"""The solution's fields: which they are, and their values beside each variable."""
