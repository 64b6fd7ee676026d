"""A PSS/E case as devices for ANDES to run. Nothing here imports ANDES."""
