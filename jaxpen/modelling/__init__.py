"""The user's problem, its flat form, and its derivatives."""
