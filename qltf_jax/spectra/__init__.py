"""Values on frequency lines: QLTFs by order, spectra and their distortion figures."""
