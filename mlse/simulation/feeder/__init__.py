"""Time series on multiphase circuits, whose truth is OpenDSS's own solution."""
