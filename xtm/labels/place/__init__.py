"""Where the cells are, and which of them are modelled."""
