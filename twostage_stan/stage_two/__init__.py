"""Stage two: samples the hyperparameters and one candidate per site. It never sees a likelihood."""
