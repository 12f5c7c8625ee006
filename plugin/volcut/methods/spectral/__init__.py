"""Query points for eigenvalue models, from the model as a few eigenvectors see it."""
