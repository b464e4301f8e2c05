"""The parts from which new kinds of model are made."""

from typing import TYPE_CHECKING

from hazardry.core.exports import on_first_use

if TYPE_CHECKING:
    from hazardry.core.likelihood.arithmetic import Math
    from hazardry.core.likelihood.hazard import Hazard
    from hazardry.core.terms.basis import BasisTerm
    from hazardry.models.smooth.cox import Cox

__all__, __getattr__, __dir__ = on_first_use(__name__, __file__)
