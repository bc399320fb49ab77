"""PSS/E RAW files of versions 30 to 35."""
