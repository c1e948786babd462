"""sCalc: the expressions of synApps, whose values are numbers or strings."""
