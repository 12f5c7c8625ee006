"""The same model in other variables: the lifted, the conic, the product and the split form."""
