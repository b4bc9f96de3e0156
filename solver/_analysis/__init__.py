"""What is read off finished bands: Zernike terms, distances, masses and gaps."""
