"""From a scan, as a file gives it, to measurements: units, the choice of frequencies, and calibration."""
