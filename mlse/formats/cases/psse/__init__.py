"""PSS/E's text files: the network of a .raw file, and the records of a .dyr file."""
