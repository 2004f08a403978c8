"""Signs that a stepper does not suit its problem, and how they reach the user."""
