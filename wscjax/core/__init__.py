"""What every layer shares: the way in, compiling, guards, and safe writing."""
