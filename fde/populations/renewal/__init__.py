"""McClamroch's route for linear rates that do not vary in time: the births by a method of steps."""
