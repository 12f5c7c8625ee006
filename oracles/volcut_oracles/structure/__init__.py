"""What can be read off a model: terms, pencils, quadratics, units and sizes."""
