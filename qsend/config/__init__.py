"""The control files and what follows from them."""
