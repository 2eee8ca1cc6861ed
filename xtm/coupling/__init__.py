"""How a variable or level follows those that are drawn before it."""
