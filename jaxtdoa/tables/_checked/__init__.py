"""The making of one checked table from what the files hold. Nothing past it knows where a row came from."""
