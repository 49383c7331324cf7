"""`fit`: from a model to trustworthy draws, with nothing to tune."""
