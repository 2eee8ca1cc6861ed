"""How one step of a run follows from those before."""
