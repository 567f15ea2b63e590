"""What the public functions and the commands do, from a user's words to a finished folder."""
