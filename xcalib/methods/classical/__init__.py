"""The classical methods, behind ``calib.adjust``."""
