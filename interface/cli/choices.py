"""What `--model` takes: every public model and estimator, under a name with hyphens."""

import re

import hazardry
from hazardry import baselines
from hazardry.core.exports import homes

_NOT_ESTIMATORS = ("monotone_aalen_limits", "plot_cox_snell", "transition_probabilities")
MODELS = {
    re.sub("(?<!^)(?=[A-Z])", "-", name).lower(): name
    for name, home in homes(hazardry.__file__).items()
    if home.startswith("hazardry.models.")
}
BASELINES = {name.replace("_", "-"): name for name in baselines.__all__ if name not in _NOT_ESTIMATORS}
