"""What a fit says about data that it has not seen, and about the data that it has."""
