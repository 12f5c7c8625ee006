"""The evidence behind a status. `checker` verifies multipliers, whoever found them; `programs` finds some."""
