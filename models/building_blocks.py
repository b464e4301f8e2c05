"""What the likelihoods for users' own PyMC models share: keeping a predictor in step with the rows."""

from typing import Any

from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError
from hazardry.core.tables import as_frame


def check_building_block(rows: SurvivalData[Any], data: Any) -> None:
    """Refuse what would leave a user's predictor out of step with the rows."""
    if (rows.terms or rows.specials) and rows.right_side == "relative":
        raise DataError("Here the covariates enter through your linear predictor. Write ~ 1 or ~ strata(g).")
    if len(rows.frame) != len(as_frame(data)):
        raise DataError("Remove the rows of weight 0, so that the predictor has one entry for each row used.")


def per_row(values: Any, n_rows: int) -> Any:
    """A user's predictor as a PyTensor vector with one entry a row."""
    import pytensor.tensor as pt

    vector = pt.as_tensor_variable(values)
    if vector.ndim != 1 or vector.type.shape[0] not in (None, n_rows):
        raise DataError(
            f"The linear predictor needs one entry for each of {n_rows} rows; its shape is {vector.type.shape}."
        )
    return pt.specify_shape(vector, (n_rows,))
