"""What a likelihood gets from its density alone: fitted starts, shaped proposals and splits."""
