"""What the functions and the commands share. It imports nothing, so that --help stays quick."""

DRAWS = 1000
POINTWISE_DRAWS = 400
