from hazardry.core.errors import HazardryWarning
