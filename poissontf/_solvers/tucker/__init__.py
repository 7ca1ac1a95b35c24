"""Tucker models: orthogonal, nonnegative and Poisson."""
