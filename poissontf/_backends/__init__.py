"""Other places than this machine on which the Poisson solver can run."""
