"""Trust-region steps and the rule for the radius."""
