"""The simulated data, truths and models of `calibration.py` and `default_coverage.py`."""
