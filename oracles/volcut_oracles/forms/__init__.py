"""The same model in other variables: the lifted, the conic and the split form."""
