"""Names that would be markup, mathtext or formulas if they were run."""

SITES = ("<script>", "</script><b>bold", "$\\frac{$", "=1+1", "São & 'Tomé'", "<!--empty")
COVARIATE = "<i>$_$"
SLOPE = f"beta[{COVARIATE}]"


def slopes_of(run):
    return run.summary[run.summary["parameter"] == SLOPE]
