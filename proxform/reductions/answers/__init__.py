"""What a solution or a certificate says about the entries of the user's own expressions."""
