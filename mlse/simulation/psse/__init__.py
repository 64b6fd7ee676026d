"""A PSS/E case as devices that ANDES has. Nothing here imports ANDES."""
