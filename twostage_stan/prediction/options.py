"""What the functions and the commands share. It imports nothing, so that --help stays quick."""

DRAWS = 1000
POINTWISE_DRAWS = 400

# The fields of DataOptions that apply to further rows. The run itself fixes the others.
READING = (
    "site",
    "time",
    "exposure",
    "trials",
    "time_format",
    "skip_incomplete",
    "neighbors",
    "graph_ids",
    "geometry",
    "geometry_id",
    "coords",
    "contiguity",
    "nearest",
    "snap",
    "islands",
    "sheet",
    "encoding",
    "decimal",
)
