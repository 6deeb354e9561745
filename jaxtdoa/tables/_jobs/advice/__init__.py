"""What to tell a user whose table was refused, or whose fixes look wrong. Options are tried before they are offered."""
