"""The analytic centre method: its practical and textbook forms, and their linear algebra."""
