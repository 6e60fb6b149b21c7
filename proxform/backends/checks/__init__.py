"""What a status rests on: the termination test and the certificates."""
