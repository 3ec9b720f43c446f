"""Linear operators on signals: calculus, decomposition, spectra and filters."""
