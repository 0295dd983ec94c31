"""Warnings that an analysis or a calibration may not mean what the user intended."""
