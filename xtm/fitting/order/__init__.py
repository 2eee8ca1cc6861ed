"""``ordered=``: variables that never decrease from one to the next."""
